// Package capture runs a program with heaptape's shim preloaded, and writes its heap calls, and
// those of its descendants, to a trace. docs/recording.md says what is and is not seen.
package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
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

// Options adjusts a recording. The zero value records everything until the program ends.
type Options struct {
	Stacks   Stacks
	MaxDepth int // the innermost frames to keep, up to 1,024; zero means 256

	Delay    time.Duration // before recording comes on
	Paused   bool          // leave recording off until Resume
	Duration time.Duration // from when recording first comes on until the trace is finished
	MaxSize  int64         // finish the trace when it is nearly this many bytes

	// Supervise makes the calling process stand in for the program: it passes signals on, adopts
	// orphaned descendants, and records until the last has ended. It reaps all children of the
	// calling process, so that must have no others. Without it, recording ends with the program.
	Supervise bool
	// Notify, if set, is told from another goroutine of what a user would want to know meanwhile.
	Notify func(message string)
}

// A Recording is a running program and its trace.
type Recording struct {
	options   Options
	memory    *sharedMemory
	collector *collector
	program   *program

	finished chan struct{}
	summary  Summary
	err      error

	mutex  sync.Mutex // for what follows, and for using memory from other goroutines
	closed bool
	ended  []exit
	stop   bool
}

// A Summary describes a finished trace.
type Summary struct {
	Calls     uint64
	Bytes     int64
	Processes int
	Warnings  []string // also in the trace
}

// Start starts a command that has not been started, and records it to out. It adds to the command's
// environment; the command's standard streams must be files or nil. The caller uses the Recording's
// Wait instead of the command's.
func Start(command *exec.Cmd, out io.Writer, options Options) (*Recording, error) {
	if command.Err != nil {
		return nil, command.Err
	}
	library, err := shim.Path()
	if err != nil {
		return nil, err
	}
	return start(command, out, options, library, bestClockMode())
}

func start(command *exec.Cmd, out io.Writer, options Options, library string, clockMode uint32) (*Recording, error) {
	stacks, known := map[Stacks]uint32{StacksOff: 0, StacksOnAllocs: 1, StacksOnAll: 2}[options.Stacks]
	switch {
	case !known:
		return nil, fmt.Errorf("unknown stacks mode %d", options.Stacks)
	case options.MaxDepth < 0 || options.MaxDepth > maxDepth:
		return nil, fmt.Errorf("the stack depth must be from 1 to %d, not %d", maxDepth, options.MaxDepth)
	case options.Delay < 0 || options.Duration < 0 || options.MaxSize < 0:
		return nil, errors.New("the delay, the duration and the size limit cannot be negative")
	}
	if options.Notify == nil {
		options.Notify = func(string) {}
	}
	memory, err := newSharedMemory()
	if err != nil {
		return nil, err
	}
	clock := newClock(clockMode)
	memory.version, memory.stacks, memory.maxDepth = protocolVersion, stacks, uint32(cmp.Or(options.MaxDepth, 256))
	memory.clock, memory.tickOrigin = clock.mode, clock.origin

	c := newCollector(memory, clock)
	r := &Recording{options: options, memory: memory, collector: c, finished: make(chan struct{})}
	if options.Stacks == StacksOff {
		c.catalog.Origin.Lacks = trace.NoStacks
	}
	if c.output, err = newOutput(c, out, options.MaxSize); err != nil {
		memory.close()
		return nil, fmt.Errorf("cannot write the trace: %w", err)
	}
	if c.missed = options.Paused || options.Delay > 0; !c.missed {
		memory.window.Store(1)
	}
	cancel := memory.markIfWeDie()
	if r.program, err = r.launch(command, library); err != nil {
		cancel()
		memory.close()
		return nil, err
	}
	c.programs.expect(uint32(r.program.pid), command.Path)
	go func() {
		r.record()
		r.mutex.Lock()
		r.closed = true
		cancel()
		memory.close()
		r.collector = nil
		r.mutex.Unlock()
		close(r.finished)
	}()
	return r, nil
}

// Finish waits until the trace is finished, which a Duration, a MaxSize or a failed write can bring
// about while the program runs on. After an error, the trace reads up to its last whole chunk.
func (r *Recording) Finish() (Summary, error) {
	<-r.finished
	return r.summary, r.err
}

// Wait waits for the trace to be finished and the program to end, and returns how it ended.
func (r *Recording) Wait() syscall.WaitStatus {
	<-r.finished
	<-r.program.done
	return r.program.status
}

// tell changes what the recording loop shares with other goroutines, and wakes it.
func (r *Recording) tell(change func()) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if change(); !r.closed {
		r.memory.wake()
	}
}
