package capture

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/heaptape/heaptape/capture/internal/attach"
	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/units"
)

// An Attachment is a recording of a process that was already running.
type Attachment struct {
	inbox    *inbox
	finished chan struct{} // closed when summary and err are set
	summary  Summary
	err      error
}

// Attach records a running process, and those that it forks from now on, until they end, the options
// end the recording, or Stop is called. It needs the right to trace the process, which must not be
// a child of the caller's. Options.Supervise is ignored.
func Attach(pid int, out io.Writer, options Options) (*Attachment, error) {
	if err := cmp.Or(attach.Supported(), options.check()); err != nil {
		return nil, err
	}
	path, err := attachedShim.Path()
	if err != nil {
		return nil, err
	}
	how := attach.Options{Shim: path, Rings: options.settings(rings.BestClock()), TrustSeccomp: options.TrustSeccomp}
	target, err := attach.Open(pid, how)
	if err != nil {
		return nil, fmt.Errorf("cannot attach to %d: %w", pid, err)
	}
	memory, err := target.Attach()
	if err != nil {
		target.Close()
		return nil, fmt.Errorf("cannot attach to %d: %w", pid, err)
	}
	r, err := newRecorder(memory, out, options)
	if err != nil {
		memory.Shut()
		memory.Close()
		target.Detach()
		target.Close()
		return nil, err
	}
	r.collector.guests = newGuests(target)
	launch.Watch(pid, r.inbox)
	r.inbox.Tell(fmt.Sprintf("attached to %d; the longest that one of its threads paused was %s", pid, units.Duration(target.LongestPause)))
	if children := procfs.Children(pid); len(children) > 0 {
		r.inbox.Tell(fmt.Sprintf("its children so far are not recorded; attach to each that matters: %s", strings.Trim(fmt.Sprint(children[:min(len(children), 12)]), "[]")))
	}
	a := &Attachment{inbox: r.inbox, finished: make(chan struct{})}
	go func() {
		defer close(a.finished)
		a.summary, a.err = r.run()
		a.summary.Warnings = append(a.summary.Warnings, detach(target, r.collector.guests.close(), how)...)
	}()
	return a, nil
}

// detach takes the hooks out of a process and of its forks, and returns warnings of those that keep them.
func detach(target *attach.Process, running []int, how attach.Options) (warnings []string) {
	for _, pid := range running {
		p, err := target, error(nil)
		if pid != target.PID {
			p, err = attach.Open(pid, how)
		}
		if err == nil {
			err = p.Detach()
			p.Close()
		}
		if err != nil && target.HasShim(pid) {
			warnings = append(warnings, fmt.Sprintf("process %d keeps the hooks, which record nothing and cost about a nanosecond a call: %v", pid, err))
		}
	}
	target.Close()
	return warnings
}

// Stop ends the recording. It may be called from any goroutine, at any time.
func (a *Attachment) Stop() { a.inbox.Over(true) }

// Finish waits until the trace is finished, and the process is as it was.
func (a *Attachment) Finish() (Summary, error) {
	<-a.finished
	return a.summary, a.err
}
