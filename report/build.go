package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
)

// A sample is one of the heap's cells, with what every analysis found for it.
type sample struct {
	heap.Key
	Usage
}

// Build reads a trace in any format that [trace.NewReader] takes, and reports on one process.
func Build(file io.ReadSeeker, options Options) (*Report, error) {
	if options.Top < 0 {
		return nil, fmt.Errorf("cannot list %d call sites", options.Top)
	}
	analyses, err := options.startAnalyses()
	if err != nil {
		return nil, err
	}
	source, err := options.open(file)
	if err != nil {
		return nil, err
	}
	snapshot, outcome, err := analyse(source, analyses)
	if err != nil {
		return nil, err
	}
	r := &Report{outcome: outcome, names: options.symbols(outcome), samples: samplesOf(snapshot, analyses)}
	r.describeHeap(snapshot, cmp.Or(options.Top, 10))
	for _, a := range analyses {
		a.describe(r)
	}
	outcome.Warnings = append(outcome.Warnings, r.countCuts()...)
	r.Warnings = append([]string{}, slices.Concat(outcome.Warnings, r.names.Warnings())...)
	r.Findings = r.findings()
	return r, nil
}

// analyse makes the pass over the trace. While the analyses work on one batch, the heap's statistics
// take the next, and the one after is being decoded.
func analyse(source *blocks.Source, analyses []analysis) (*heap.Snapshot, *blocks.Outcome, error) {
	var (
		stats   heap.Stats
		working sync.WaitGroup
	)
	next, spare := new(heap.Batch), new(heap.Batch)
	outcome, err := source.Each(func(ops []blocks.Op) error {
		batch := next
		stats.AddTo(batch, ops)
		working.Wait()
		for _, a := range analyses {
			working.Go(func() { a.Add(batch) })
		}
		next, spare = spare, batch
		return nil
	})
	working.Wait()
	for _, a := range analyses {
		a.Finish()
	}
	return stats.Snapshot(), outcome, err
}

func samplesOf(snapshot *heap.Snapshot, analyses []analysis) []sample {
	samples := make([]sample, len(snapshot.Cells))
	for i := range snapshot.Cells {
		c := &snapshot.Cells[i]
		samples[i] = sample{c.Key, Usage{
			Allocs: c.Allocs.Whole(), Reallocs: c.Reallocs.Whole(), AllocatedBytes: c.AllocatedBytes, ShortLivedBlocks: c.ShortLived.Whole(),
			PeakBytes: c.AtPeak.Bytes, PeakBlocks: c.AtPeak.Blocks.Whole(), LeakedBytes: c.Live.Bytes, LeakedBlocks: c.Live.Blocks.Whole(),
		}}
		for _, a := range analyses {
			a.addUsage(c, &samples[i].Usage)
		}
	}
	return samples
}

// describeHeap fills in what does not depend on the allocator.
func (r *Report) describeHeap(s *heap.Snapshot, listed int) {
	r.Process, r.OtherProcesses = processOf(r.outcome.Process), []Process{}
	for _, other := range r.outcome.Others {
		r.OtherProcesses = append(r.OtherProcesses, processOf(other))
	}
	for i := range r.samples {
		r.total.add(&r.samples[i].Usage)
	}
	r.Summary = Summary{
		Allocs: s.Allocs.Whole(), Frees: s.Frees.Whole(), Reallocs: s.Reallocs.Whole(), AllocatedBytes: s.AllocatedBytes,
		PeakBytes: s.AtPeak.Bytes, PeakBlocks: s.AtPeak.Blocks.Whole(), PeakTime: s.PeakTime,
		LeakedBytes: s.Live.Bytes, LeakedBlocks: s.Live.Blocks.Whole(), ShortLivedBlocks: s.ShortLived.Whole(),
		Threads: s.Threads, Duration: s.End - s.Start, RecordedRSSBytes: s.PeakRSS,
		FailedCalls: r.outcome.FailedCalls, UnseenBlocks: r.outcome.Inherited + r.outcome.Unknown, Complete: r.outcome.Complete,
	}
	r.sites = newSiteIndex(r.samples, r.names, listed)
	r.Sites = Sites{
		Peak:  r.sites.top(func(u *Usage) rank { return rank{u.PeakBytes} }),
		Count: r.sites.top(func(u *Usage) rank { return rank{u.Allocs + u.Reallocs} }),
		Leaks: r.sites.top(func(u *Usage) rank { return rank{u.LeakedBytes, u.LeakedBlocks} }),
	}
	for i, m := range s.Timeline.Moments {
		r.Timeline = append(r.Timeline, Moment{Time: s.Timeline.TimeOf(i), HeapBytes: m.Heap, RecordedRSSBytes: m.RSS, Slots: []uint64{}})
	}
}

var endings = map[trace.Ending]string{trace.Exited: "exit", trace.Signaled: "signal", trace.Replaced: "exec"}

func processOf(p blocks.Process) Process {
	return Process{p.PID, append([]string{}, p.Command...), p.Events, cmp.Or(endings[p.Ending], "unknown"), p.Status}
}
