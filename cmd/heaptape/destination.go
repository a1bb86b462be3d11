package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/pprofweb"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// A destination is where a recording goes: a trace, a live profile, or both.
type destination struct {
	file     *os.File         // nil with --no-trace
	listener *net.TCPListener // nil without --http
	stem     string           // for the names of full recordings
	feed     *io.PipeWriter   // of the live profile
}

// start returns what to record to, and completes the options.
func (d *destination) start(options *capture.Options) io.Writer {
	options.CallsOnly = d.file == nil
	options.CreateFull = func() (string, io.WriteCloser, error) {
		file, err := createTrace(unusedName(d.stem+".full", traceSuffix), false)
		if err != nil {
			return "", nil, err
		}
		return file.Name(), file, nil
	}
	if d.listener == nil {
		return d.file
	}
	live := report.NewLive(report.Options{})
	reader, feed := io.Pipe()
	d.feed = feed
	go func() {
		if err := live.Follow(reader); err != nil {
			say("warning: the live profile has stopped: %v", err)
			d.listener.Close()
		}
		io.Copy(io.Discard, reader)
	}()
	go pprofweb.ServeLive(d.listener, live.WriteProfile)
	say("serving the heap at http://%s/debug/pprof/heap", d.listener.Addr())
	if d.file == nil {
		return feed
	}
	return io.MultiWriter(d.file, feed)
}

// target names the recording for `heaptape resume`.
func (d *destination) target() string {
	if d.file == nil {
		return fmt.Sprint(os.Getpid())
	}
	return d.file.Name()
}

func (d *destination) stopServing() {
	if d.listener != nil {
		d.listener.Close()
	}
	if d.feed != nil {
		d.feed.Close()
	}
}

// discard removes the trace of a program that never started.
func (d *destination) discard() {
	d.stopServing()
	if d.file != nil {
		discard(d.file)
	}
}

// finish waits for the recording to end, and says what is in it. It returns the trace's path if that can be read back.
func (d *destination) finish(wait func() (capture.Summary, error)) (path string, warnings []string, err error) {
	if d.file != nil && isRegular(d.file) {
		path = d.file.Name()
	}
	summary, err := wait()
	d.stopServing()
	what := fmt.Sprintf("%s from %s", units.Plural(summary.Calls, "call"), units.Plural(summary.Processes, "process"))
	if d.file != nil {
		err = errors.Join(err, d.file.Close())
		what += fmt.Sprintf(" in %s (%s)", d.file.Name(), units.Bytes(uint64(summary.Bytes)))
	}
	if err != nil {
		say("%v", err)
	} else {
		say("recorded %s", what)
	}
	return path, summary.Warnings, err
}
