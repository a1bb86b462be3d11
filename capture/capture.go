// Package capture runs a program with heaptape's shim preloaded, and writes its heap calls, and
// those of its descendants, to a trace. docs/recording.md says what is and is not seen.
package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
)

// Stacks says which calls get a stack.
type Stacks int

const (
	// StacksOnAllocs gives allocations and reallocs a whole stack, and frees their caller alone.
	StacksOnAllocs Stacks = iota
	// StacksOnAll gives frees a whole stack too.
	StacksOnAll
	// StacksOff records no stacks.
	StacksOff
)

var stacksModes = map[Stacks]rings.StacksMode{StacksOnAllocs: rings.StacksOnAllocs, StacksOnAll: rings.StacksOnAll, StacksOff: rings.StacksOff}

// Options adjusts a recording. The zero value records everything until the program ends.
type Options struct {
	Stacks   Stacks // which calls get a stack
	MaxDepth int    // the innermost frames to keep, up to 1,024; zero means 256

	Delay    time.Duration // before recording comes on
	Paused   bool          // leave recording off until Resume
	Duration time.Duration // from when recording first comes on until the trace is finished
	MaxSize  int64         // finish the trace when it is nearly this many bytes

	// Sample, if not zero, records only about one allocation in that many bytes, and its free.
	Sample uint64
	// CreateFull, if set, makes the trace for a spell of full recording; see [RecordFully].
	CreateFull func() (name string, file io.WriteCloser, err error)
	// CallsOnly leaves out the measurements of resident pages, which take a little more memory as time goes on.
	CallsOnly bool

	// FindLeaks looks for blocks that the program can no longer reach: when it exits, and when recording is
	// paused or ends while it runs. It stops the program for that. It needs every call, and x86-64.
	FindLeaks bool

	// NoPatch leaves an allocator that is linked into the program alone, so that its calls are not seen.
	NoPatch bool
	// TrustSeccomp has [Attach] and FindLeaks go on although the process has a seccomp filter that might kill it.
	TrustSeccomp bool

	// Supervise makes the calling process stand in for the program: it passes signals on, stops
	// when the program is stopped, adopts orphaned descendants, and records until the last has
	// ended. It reaps all children of the calling process, so that must have no others, and only
	// one recording at a time can use it. Without it, recording ends with the program.
	Supervise bool
	// Notify, if set, is told from another goroutine of what a user would want to know meanwhile.
	Notify func(message string)
}

func (o Options) check() error {
	switch _, known := stacksModes[o.Stacks]; {
	case !known:
		return fmt.Errorf("unknown stacks mode %d", o.Stacks)
	case o.MaxDepth < 0 || o.MaxDepth > rings.MaxDepth:
		return fmt.Errorf("the stack depth must be from 1 to %d, not %d", rings.MaxDepth, o.MaxDepth)
	case o.Sample > 1<<32:
		return errors.New("the sampling interval can be 4 GiB at most")
	case o.FindLeaks && o.Sample != 0:
		return errors.New("finding lost blocks needs every call, so it does not go with sampling; a report on a sampled trace still finds growth")
	case o.FindLeaks && runtime.GOARCH != "amd64":
		return errors.New("finding lost blocks works only on x86-64; a report finds growth without it")
	case o.Delay < 0 || o.Duration < 0 || o.MaxSize < 0:
		return errors.New("the delay, the duration and the size limit cannot be negative")
	}
	return nil
}

func (o Options) settings(clock rings.ClockMode) rings.Settings {
	return rings.Settings{Stacks: stacksModes[o.Stacks], MaxDepth: cmp.Or(o.MaxDepth, 256), Clock: clock, Patching: !o.NoPatch, Sample: o.Sample, FindLeaks: o.FindLeaks}
}

// A Recording is a running program and its trace.
type Recording struct {
	program *launch.Program

	finished chan struct{} // closed when summary and err are set
	summary  Summary
	err      error
}

// A Summary describes a finished trace.
type Summary struct {
	Calls     uint64   // heap calls in the trace
	Bytes     int64    // the trace's size
	Processes int      // in the trace; an exec starts another
	Warnings  []string // also in the trace
}

// Start starts a command that has not been started, and records it to out. It adds to the command's
// environment; the command's standard streams must be files or nil. The caller uses the Recording's
// Wait instead of the command's. A script with no #! line is run by /bin/sh.
func Start(command *exec.Cmd, out io.Writer, options Options) (*Recording, error) {
	return begin(command, out, options, 0)
}

// Expect records a program that another process is about to become by exec, so that the program
// keeps that process's pid and parent. It sets the command's Env, which that process must use, and
// does not start the command. Recording goes on until the process and all its recorded descendants
// have ended. Options.Supervise is ignored.
func Expect(pid int, command *exec.Cmd, out io.Writer, options Options) (*Recording, error) {
	if pid <= 0 {
		return nil, fmt.Errorf("%d is no pid", pid)
	}
	return begin(command, out, options, pid)
}

func begin(command *exec.Cmd, out io.Writer, options Options, expectedPID int) (*Recording, error) {
	if err := cmp.Or(command.Err, options.check()); err != nil {
		return nil, err
	}
	library, err := shim.Path()
	if err != nil {
		return nil, err
	}
	return beginWith(command, out, options, expectedPID, library, rings.BestClock())
}

func beginWith(command *exec.Cmd, out io.Writer, options Options, expectedPID int, library string, clock rings.ClockMode) (*Recording, error) {
	memory, err := rings.New(options.settings(clock))
	if err != nil {
		return nil, err
	}
	preload, err := launch.NewShim(library, memory)
	if err != nil {
		memory.Close()
		return nil, err
	}
	recorder, err := newRecorder(memory, out, options)
	r := &Recording{finished: make(chan struct{})}
	if err == nil {
		preload.AddTo(command)
		switch {
		case expectedPID != 0:
			r.program = launch.Watch(expectedPID, recorder.inbox)
			recorder.watched = r.program
		case options.Supervise:
			r.program, err = launch.Supervise(command, preload, recorder.inbox)
		default:
			r.program, err = launch.Start(command, recorder.inbox)
		}
	}
	if err != nil {
		preload.Close()
		memory.Close()
		return nil, err
	}
	recorder.collector.expectProgram(r.program.PID, launch.Executable(command))
	go func() {
		r.summary, r.err = recorder.run()
		r.program.TraceFinished()
		close(r.finished)
		r.program.Wait()
		preload.Close()
	}()
	return r, nil
}

// Finish waits until the trace is finished, which a Duration, a MaxSize or a failed write can bring
// about while the program runs on. After an error, the trace reads up to its last whole chunk.
func (r *Recording) Finish() (Summary, error) {
	<-r.finished
	return r.summary, r.err
}

// Wait waits for the trace to be finished and the program to end, and returns how it ended. After
// [Expect] the kernel may not say how, and the status is then zero.
func (r *Recording) Wait() syscall.WaitStatus {
	<-r.finished
	return r.program.Wait()
}

// Pause switches a running recording off, from any process of the same user, and returns when
// that has happened. The target is the trace's path, or the pid of the recorder or of a process
// that it records.
func Pause(target string) error {
	_, err := ask(target, rings.Pause, 0)
	return err
}

// Resume is like Pause, and switches recording on.
func Resume(target string) error {
	_, err := ask(target, rings.Resume, 0)
	return err
}

func ask(target string, request rings.Request, length time.Duration) (reply string, err error) {
	reply, err = rings.Ask(target, request, length)
	if errors.Is(err, rings.ErrNoRecorder) {
		return "", fmt.Errorf("no recording of yours is running for %s: give the trace's path, or the pid of heaptape or of the program", target)
	}
	return reply, err
}
