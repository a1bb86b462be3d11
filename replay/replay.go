// Package replay drives a trace's calls through real allocators and times them, with [Run], and
// checks traces for faults, with [Check]. docs/replay.md and docs/checking.md give the methods.
//
// Each run is a fresh process. For an allocator written in Go that is the calling program itself,
// started again, which this package takes over while it is initialised, before main. No process
// that Run did not start is affected.
package replay

import (
	"io"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/replay/internal/designs"
	"github.com/heaptape/heaptape/replay/internal/runner"
	"github.com/heaptape/heaptape/replay/internal/timing"
)

func init() { runner.TakeOver(designs.All()) }

// Options adjusts a replay. The zero value replays the busiest process through smalloc, once, as
// fast as it goes.
type Options struct {
	PID        uint32      // the process to replay; zero means the one with the most events
	Process    string      // in place of PID: a process's number in the trace, its program's name, or "largest"
	Allocators []Allocator // those to compare; none means smalloc
	Runs       int         // timed runs of each allocator, interleaved; zero means one
	Serial     bool        // one thread, in the recorded order
	Speed      float64     // if above zero, keep the recorded gaps, divided by this
	Touch      string      // what is written of each block: "pages" (the default), "every-page", "all", "first" or "none"
	Latency    bool        // time each call, in one more run
	Breakdown  bool        // account for the space at the peak, for the allocators in Go
	Verify     bool        // check each result and the blocks' contents, in one more run
	Sweep      bool        // also try the installed allocators with their usual settings, and recommend one

	// Progress, if set, is called before each run.
	Progress func(done, total int)
}

// An Allocator names one to replay.
type Allocator struct {
	Name    string      // "smalloc", another name from docs/replay.md with any settings, or a library's path
	Smalloc core.Config // the rules, if it is smalloc
}

// Run replays a trace in any format that [github.com/heaptape/heaptape/capture/trace.NewReader] takes.
// An allocator that is missing, cannot start or crashes has that in its row, and is no error of Run's.
func Run(file io.ReadSeeker, options Options) (*Result, error) {
	inner := timing.Options{
		PID: options.PID, Process: options.Process, Runs: options.Runs, Serial: options.Serial, Speed: options.Speed, Touch: options.Touch,
		Latency: options.Latency, Breakdown: options.Breakdown, Verify: options.Verify, Sweep: options.Sweep, Progress: options.Progress,
	}
	for _, a := range options.Allocators {
		inner.Allocators = append(inner.Allocators, timing.Allocator(a))
	}
	result, err := timing.Run(file, inner, designs.All())
	if err != nil {
		return nil, err
	}
	return resultOf(result), nil
}
