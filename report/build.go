package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
)

// A sample is one of the heap's cells, with what every analysis found for it.
type sample struct {
	heap.Key
	Usage
}

// Build reads a trace in any format that [trace.NewReader] takes, and reports on one process, or
// on the sum of all.
func Build(file io.ReadSeeker, options Options) (*Report, error) {
	if options.Top < 0 {
		return nil, fmt.Errorf("cannot list %d call sites", options.Top)
	}
	source, err := blocks.Open(file, options.selection())
	if err != nil {
		return nil, err
	}
	if _, err := options.startAnalyses(source); err != nil {
		return nil, err
	}
	found, outcome, err := analyse(source, options)
	if err != nil {
		return nil, err
	}
	r := &Report{options: options, summed: source.Sums(), outcome: outcome, names: options.symbols(outcome), samples: found.samples}
	r.describeProcesses(found.entries)
	r.describeHeap(found.snapshot(), cmp.Or(options.Top, 10))
	for _, a := range found.analyses {
		a.describe(r)
	}
	outcome.Warnings = append(outcome.Warnings, r.countCuts()...)
	var unlisted []string
	if options.Stacks != nil {
		r.Stacks, unlisted = r.wholeStacks(options.Stacks)
	}
	r.Warnings = append([]string{}, slices.Concat(outcome.Warnings, r.names.Warnings(), unlisted)...)
	r.Missing = r.missing()
	r.Findings = r.findings()
	return r, nil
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
	r.Sites.Wrappers = []Wrapper{}
	for _, w := range r.names.Wrappers() {
		r.Sites.Wrappers = append(r.Sites.Wrappers, Wrapper(w))
	}
	for i, m := range s.Timeline.Moments {
		r.Timeline = append(r.Timeline, Moment{Time: s.Timeline.TimeOf(i), HeapBytes: m.Heap, RecordedRSSBytes: m.RSS, Slots: []uint64{}})
	}
}
