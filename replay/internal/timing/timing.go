// Package timing replays a trace through allocators, and compares them. [Run] goes like this:
//
//  1. Survey the trace, and refuse it if its heap would not fit in memory.
//  2. Find each allocator, and the runner that it needs (enlist.go).
//  3. Have package plan cut the trace into batches.
//  4. Take turns (race.go) to feed those to a fresh runner, and measure it (process.go).
//  5. Take medians, net of an allocator that does nothing, and name the fastest (verdicts.go).
//  6. Hold the result against the recording (calibration.go), and after a sweep, advise (sweep.go).
package timing

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os/exec"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/headroom"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/plan"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// A contender is an allocator, or a runner with none, and its runs so far.
type contender struct {
	Timing
	command  func() *exec.Cmd
	baseline *contender // the same runner with no allocator; nil if this is one
	runs     []measurement
	calls    *latencies
	rules    core.Config
}

// Run does the work of replay.Run. The program must have passed the same designs to runner.TakeOver.
func Run(file io.ReadSeeker, options Options, designs allocator.Table) (*Result, error) {
	touchNames := []string{protocol.TouchNone: "none", protocol.TouchFirst: "first", protocol.TouchPages: "every-page", protocol.TouchAll: "all"}
	touch, sparse := slices.Index(touchNames, options.Touch), cmp.Or(options.Touch, "pages") == "pages"
	if sparse {
		touch = protocol.TouchPages
	}
	if touch < 0 {
		return nil, fmt.Errorf("touch must be pages, every-page, all, first or none, not %q", options.Touch)
	} else if options.Runs < 0 || !(options.Speed >= 0) || math.IsInf(options.Speed, 0) {
		return nil, errors.New("the number of runs and the speed must be positive")
	}
	for _, a := range options.Allocators {
		if err := checkName(a.Name, designs); err != nil {
			return nil, err
		}
	}
	source, err := blocks.Open(file, blocks.Selection{PID: options.PID, Process: options.Process})
	if err != nil {
		return nil, err
	} else if err := source.Interval().Refusal("a replay"); err != nil {
		return nil, err
	} else if source.Sums() {
		return nil, errors.New("a replay is of one heap, and each process has its own; choose one by number or name, or the largest")
	}
	s, err := source.Survey()
	if err == nil {
		err = replayable(s, options, touch, sparse)
	}
	if err != nil {
		return nil, err
	}
	result := &Result{Threads: s.Threads, PeakBytes: s.Peak, Warnings: append([]string{}, s.Warnings...)}
	if options.Sweep {
		var warnings []string
		options.Allocators, warnings = sweep(s, options)
		result.Warnings = append(result.Warnings, warnings...)
	}
	contenders, baselines := enlist(options.Allocators, designs, s)
	if options.Verify {
		if err := verify(source, s, contenders, options); err != nil {
			return nil, err
		}
	}
	stored, err := plan.Make(source, s, plan.Options{Serial: options.Serial, Speed: options.Speed, Sparse: sparse})
	if err != nil {
		return nil, err
	}
	defer stored.Close()

	template := pass{plan: stored, touch: uint32(touch)}
	race(contenders, baselines, template, options)
	for _, c := range contenders {
		c.summarise(s.Calls, options.Speed > 0)
		if options.Breakdown && c.Error == "" && c.Failed == 0 {
			c.Breakdown, err = c.breakdown(source, s)
			if err != nil {
				return nil, err
			}
		}
		if c.Failed > 0 {
			result.Warnings = append(result.Warnings, fmt.Sprintf("%s refused %s, so it did less work than the trace asks for, and is not ranked",
				c.Name, units.Plural(c.Failed, "request")))
		}
		result.Allocators = append(result.Allocators, c.Timing)
	}
	if options.Speed == 0 {
		judge(result.Allocators)
	}
	if options.Sweep {
		result.Recommended = recommend(result.Allocators, s)
	}
	if sparse {
		result.Calibration = calibrate(s, contenders, template, designs, options.Speed > 0)
	}
	if result.Calibration != nil {
		result.Warnings = append(result.Warnings, result.Calibration.doubts()...)
	}
	return result, nil
}

// replayable returns the reason not to start, if there is one.
func replayable(s blocks.Survey, options Options, touch int, sparse bool) error {
	need := s.Peak
	if (touch == protocol.TouchNone || touch == protocol.TouchFirst) && !options.Verify {
		need = s.PeakTouched
	} else if sparse && !options.Verify {
		need = s.PeakWritten
	}
	switch available := headroom.Bytes(); {
	case s.Calls == 0:
		return errors.New("the trace holds no call to replay")
	case options.Speed > 0 && s.Catalog.Origin.Lacks&trace.NoTimes != 0:
		return fmt.Errorf("%s traces have no times, so there is no recorded pace to keep", s.Catalog.Origin.Format)
	case need+need/4 > available:
		return fmt.Errorf("the replay would not fit in memory: the heap peaks at %s and %s is available; "+
			"try --touch first, or a larger machine", units.Bytes(need), units.Bytes(available))
	}
	return nil
}
