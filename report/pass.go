package report

import (
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
)

// A follower analyses one process.
type follower struct {
	stats    heap.Stats
	analyses []analysis
}

func newFollower(options Options, source *blocks.Source) *follower {
	analyses, _ := options.startAnalyses(source) // Build has tried them
	return &follower{stats: heap.Stats{Interval: source.Interval()}, analyses: analyses}
}

// add gives the analyses that need no steps to whichever core is free. The rest take the operations a few
// at a time, so that those stay in the nearest cache from one analysis to the next.
func (f *follower) add(ops []blocks.Op, batch *heap.Batch) {
	const few = 256
	var apart sync.WaitGroup
	defer apart.Wait()
	for _, a := range f.analyses {
		if !a.needsSteps() {
			apart.Go(func() {
				var bare heap.Batch
				for bare.Ops = range slices.Chunk(ops, few) {
					a.Add(&bare)
				}
			})
		}
	}
	for some := range slices.Chunk(ops, few) {
		f.stats.AddTo(batch, some)
		for _, a := range f.analyses {
			if a.needsSteps() {
				a.Add(batch)
			}
		}
	}
}

// analyse makes the pass over the trace, while another core decodes what comes next.
func analyse(source *blocks.Source, options Options) (*results, *blocks.Outcome, error) {
	found, followers := &results{entries: map[trace.ProcessID]*ProcessUsage{}, round: rounder{}}, map[trace.ProcessID]*follower{}
	var batch heap.Batch
	wanted := func(process trace.ProcessID) bool { return options.AnalyseAll || source.Takes(process) }
	outcome, err := source.Whole(wanted, func(part blocks.Part) error {
		f := followers[part.Process]
		if f == nil {
			f = newFollower(options, source)
			followers[part.Process] = f
		}
		f.add(part.Ops, &batch)
		if part.Last {
			found.finish(part.Process, f, source.Takes(part.Process))
			delete(followers, part.Process)
		}
		return nil
	})
	if len(found.snapshots) == 0 { // the process has no events
		found.finish(0, newFollower(options, source), true)
	}
	return found, outcome, err
}

// results holds what is kept of the processes that have ended.
type results struct {
	entries map[trace.ProcessID]*ProcessUsage // only the analyses' parts

	// The rest are of the processes that the report describes.
	snapshots []*heap.Snapshot // without their cells
	analyses  []analysis
	samples   []sample
	round     rounder
	folded    map[heap.Key]int // indexes samples
}

// keptProcesses is how many processes of a sum keep their threads apart. A build may have run thousands.
const keptProcesses = 256

func (found *results) finish(process trace.ProcessID, f *follower, described bool) {
	entry := &ProcessUsage{}
	found.entries[process] = entry
	for _, a := range f.analyses {
		a.Finish()
		a.addTotals(entry)
	}
	if !described {
		return
	}
	snapshot := f.stats.Snapshot()
	samples := samplesOf(snapshot, f.analyses, found.round)
	snapshot.Cells = nil
	found.snapshots = append(found.snapshots, snapshot)
	if len(found.snapshots) == 1 {
		found.analyses, found.samples, found.folded = f.analyses, samples, map[heap.Key]int{}
		return
	}
	for i, a := range found.analyses {
		a.merge(f.analyses[i])
	}
	if len(found.snapshots) <= keptProcesses {
		found.samples = append(found.samples, samples...)
		return
	}
	for _, s := range samples {
		s.Thread, s.Folded = 0, true
		if i, known := found.folded[s.Key]; known {
			found.samples[i].add(&s.Usage)
		} else {
			found.folded[s.Key], found.samples = len(found.samples), append(found.samples, s)
		}
	}
}

func (found *results) snapshot() *heap.Snapshot {
	if len(found.snapshots) == 1 {
		return found.snapshots[0]
	}
	return heap.Merge(found.snapshots...)
}
