// Package replay drives a trace's calls through real allocators and times them, and checks traces
// and allocators for faults. docs/replay.md gives the method.
//
// Each run is a fresh process. For an allocator written in Go that is the calling program itself,
// which this package takes over while it is initialised, before main.
package replay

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
	"github.com/heaptape/heaptape/internal/units"
)

// Options adjusts a replay. The zero value replays the busiest process through smalloc, once, as
// fast as it goes.
type Options struct {
	PID        uint32
	Allocators []Allocator
	Runs       int     // timed runs of each allocator, interleaved
	Serial     bool    // one thread, in the recorded order
	Speed      float64 // if above zero, keep the recorded gaps, divided by this
	Touch      string  // what is written of each block: "pages" (the default), "all", "first" or "none"
	Latency    bool    // time each call, in one more run
	Breakdown  bool    // account for the space at the peak, for the allocators in Go
	Verify     bool    // check each result and the blocks' contents, in one more run

	// Progress, if set, is called before each run.
	Progress func(done, total int)
}

// An Allocator names one to replay.
type Allocator struct {
	Name    string      // "smalloc", another name from docs/replay.md, or a library's path
	Smalloc core.Config // the rules, if it is smalloc
}

// A Result compares allocators on one trace.
type Result struct {
	Allocators []Timing `json:"allocators"`
	Threads    int      `json:"threads"`
	PeakBytes  uint64   `json:"peak_bytes"` // requested
	Warnings   []string `json:"warnings"`
}

// A Timing is one allocator's figures: medians over the runs, with the runner's own memory and
// page faults taken out. If Error is set, there are no others.
type Timing struct {
	Name    string `json:"name"`
	Library string `json:"library,omitempty"` // the file that the calls were seen to reach
	Error   string `json:"error,omitempty"`

	Ops            uint64  `json:"ops"`
	Runs           int     `json:"runs"`
	NsPerOp        float64 `json:"ns_per_op"`
	NsPerOpMin     float64 `json:"ns_per_op_min"`
	NsPerOpMax     float64 `json:"ns_per_op_max"`
	HarnessNsPerOp float64 `json:"harness_ns_per_op"` // the part of NsPerOp that an idle allocator takes too
	WallNs         uint64  `json:"wall_ns"`
	// Verdict is "fastest", "tie" (with the fastest, within the noise) or "slower". It is empty
	// with one allocator, one run, or a recorded pace.
	Verdict string `json:"verdict,omitempty"`

	PeakRSSBytes   uint64            `json:"peak_rss_bytes"`
	PageTableBytes uint64            `json:"page_table_bytes"`
	PageFaults     uint64            `json:"page_faults"`
	Failed         uint64            `json:"failed"`
	Counters       map[string]uint64 `json:"counters,omitempty"` // the allocator's own, at the end

	Table     *Table     `json:"table,omitempty"` // likewise
	Breakdown *Breakdown `json:"breakdown,omitempty"`

	Latency map[string]Latency `json:"latency,omitempty"` // by call, and "clock" for no call at all
	Late    *Latency           `json:"late,omitempty"`    // how far behind the recorded pace it ran

	Verified *Verdict `json:"verified,omitempty"` // may be there with an Error too
}

// A Table holds statistics that an allocator keeps by size.
type Table struct {
	Columns []string   `json:"columns"`
	Rows    [][]uint64 `json:"rows"`
}

// A Breakdown says what an allocator had set space aside for, when the requested bytes peaked.
// Pages that were never written are not resident, so the sum can be above the peak RSS.
type Breakdown struct {
	RequestedBytes uint64 `json:"requested_bytes"`
	RoundingBytes  uint64 `json:"rounding_bytes"`
	MetadataBytes  uint64 `json:"metadata_bytes"`
	FreeHeldBytes  uint64 `json:"free_held_bytes"`
}

// Latency is a distribution of times, in nanoseconds.
type Latency struct {
	Count uint64 `json:"count"`
	P50   int64  `json:"p50_ns"`
	P99   int64  `json:"p99_ns"`
	P999  int64  `json:"p999_ns"`
	Max   int64  `json:"max_ns"`
}

// A contender is an allocator, or a runner with none, and its runs so far.
type contender struct {
	Timing
	command  func() *exec.Cmd
	baseline *contender
	runs     []measurement
	calls    *latencies
	rules    core.Config
}

// Run replays a trace in any format that [trace.NewReader] takes. An allocator that is missing,
// cannot start or crashes has that in its row, and is no error of Run's.
func Run(file io.ReadSeeker, options Options) (*Result, error) {
	touch := slices.Index([]string{touchNone: "none", touchFirst: "first", touchPages: "pages", touchAll: "all"}, cmp.Or(options.Touch, "pages"))
	if touch < 0 {
		return nil, fmt.Errorf("touch must be pages, all, first or none, not %q", options.Touch)
	} else if options.Runs < 0 || !(options.Speed >= 0) || math.IsInf(options.Speed, 0) {
		return nil, errors.New("the number of runs and the speed must be positive")
	}
	for _, a := range options.Allocators {
		if err := checkName(a.Name); err != nil {
			return nil, err
		}
	}
	source, err := blocks.Open(file, blocks.Selection{PID: options.PID})
	if err != nil {
		return nil, err
	}
	s, err := source.Survey()
	if err == nil {
		err = replayable(s, options, touch)
	}
	if err != nil {
		return nil, err
	}
	contenders, baselines := enlist(options.Allocators, s.Aligned)
	if options.Verify {
		if err := verify(source, s, contenders, options); err != nil {
			return nil, err
		}
	}
	timedOptions := options
	timedOptions.Verify = false
	plan, err := makePlan(source, s, &timedOptions)
	if err != nil {
		return nil, err
	}
	defer plan.close()

	race(contenders, baselines, pass{plan: plan, touch: uint32(touch)}, options)
	result := &Result{Threads: s.Threads, PeakBytes: s.Peak, Warnings: append([]string{}, s.Warnings...)}
	for _, c := range contenders {
		c.summarise(s.Calls, options.Speed > 0)
		if options.Breakdown && c.Error == "" && c.Failed == 0 {
			if c.Breakdown, err = c.breakdown(source, s); err != nil {
				return nil, err
			}
		}
		if c.Failed > 0 {
			result.Warnings = append(result.Warnings, fmt.Sprintf("%s refused %s, so it did less work than the trace asks for",
				c.Name, units.Plural(c.Failed, "request")))
		}
		result.Allocators = append(result.Allocators, c.Timing)
	}
	if options.Speed == 0 {
		judge(result.Allocators)
	}
	return result, nil
}

func replayable(s blocks.Survey, options Options, touch int) error {
	need := s.Peak
	if touch < touchPages && !options.Verify {
		need = s.PeakTouched
	}
	switch available := availableMemory(); {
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
