package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/internal/units"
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
	r.describeLost()
	r.describeGrowth()
	outcome.Warnings = slices.Concat(r.samplingWarning(), outcome.Warnings, r.countCuts(), r.doubts)
	var unlisted []string
	if options.Stacks != nil {
		r.Stacks, unlisted = r.wholeStacks(options.Stacks)
	}
	r.Warnings = append([]string{}, slices.Concat(outcome.Warnings, r.names.Warnings(), unlisted)...)
	r.Missing = r.missing()
	r.Findings, r.Verdict = r.findings(), r.verdict()
	return r, nil
}

func (r *Report) interval() blocks.Interval {
	return blocks.Interval(r.outcome.Catalog.Origin.SampleInterval)
}

func (r *Report) samplingWarning() []string {
	const example = 100 << 20
	interval := r.interval()
	if interval == 0 {
		return nil
	}
	return []string{fmt.Sprintf("all figures are estimates, from a sample of about one allocation in each %s. One of %s is within %s of the truth "+
		"19 times in 20, and a quarter of that is twice as uncertain. Short-lived blocks, the parts of RSS and smalloc's figures need every call, "+
		"and are left out; `heaptape resume --full` records those", units.Bytes(uint64(interval)), units.Bytes(example), units.Percent(interval.Error(example), example))}
}

// A rounder makes whole numbers of a sampled trace's counts. It carries each fraction on to the stack's next
// cell, or a thousand threads that each stand for 3.3 calls would come to 3,000.
type rounder map[carryKey]heap.Count // modulo 2^64

type carryKey struct {
	stack  trace.StackID
	figure string
}

func (r rounder) whole(count heap.Count, stack trace.StackID, figure string) uint64 {
	if count%heap.One == 0 {
		return count.Whole()
	}
	key := carryKey{stack, figure}
	count += r[key]
	r[key] = count - heap.Count(count.Whole())*heap.One
	return count.Whole()
}

func samplesOf(snapshot *heap.Snapshot, analyses []analysis, round rounder) []sample {
	samples := make([]sample, len(snapshot.Cells))
	for i := range snapshot.Cells {
		c := &snapshot.Cells[i]
		samples[i] = sample{c.Key, Usage{
			Allocs: round.whole(c.Allocs, c.Stack, "allocs"), Reallocs: round.whole(c.Reallocs, c.Stack, "reallocs"),
			AllocatedBytes: c.AllocatedBytes, ShortLivedBlocks: c.ShortLived.Whole(),
			PeakBytes: c.AtPeak.Bytes, PeakBlocks: round.whole(c.AtPeak.Blocks, c.Stack, "peak"),
			LeakedBytes: c.Live.Bytes, LeakedBlocks: round.whole(c.Live.Blocks, c.Stack, "live"),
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
	interval := r.interval()
	r.Summary.SampleIntervalBytes = uint64(interval)
	r.Summary.PeakErrorBytes, r.Summary.LeakedErrorBytes = interval.Error(s.AtPeak.Bytes), interval.Error(s.Live.Bytes)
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
