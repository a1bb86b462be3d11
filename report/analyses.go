package report

import (
	"fmt"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
)

// An analysis adds to the heap's own statistics, which every report has.
type analysis interface {
	// Add takes the next operations.
	Add(*heap.Batch)
	// needsSteps says whether Add looks at more of a batch than its operations.
	needsSteps() bool
	// Finish comes after the last.
	Finish()
	// addUsage fills in its part of one cell's figures, before the call sites are ranked.
	addUsage(cell *heap.Cell, usage *Usage)
	// addTotals fills in its part of a process's entry.
	addTotals(entry *ProcessUsage)
	// merge adds what the same analysis found for another process, but for its cells and its timeline.
	merge(other analysis)
	// describe fills in its part of the report, which has its totals, sites and timeline by then.
	describe(r *Report)
}

// analyses lists them all. A new one is a file with its start function, and a line here.
// A start function returns nil if the trace or the options leave it nothing to do.
var analyses = []struct {
	name           string
	needsEveryCall bool
	start          func(Options, *blocks.Source) (analysis, error)
}{
	{"smalloc", true, startSmalloc},
	{"rss", true, startRSS},
	{"growth", false, startGrowth},
}

// startAnalyses starts those that the options ask for, and no others.
func (o Options) startAnalyses(source *blocks.Source) (started []analysis, err error) {
	var names []string
	for _, a := range analyses {
		names = append(names, a.name)
		if o.Analyses != nil && !slices.Contains(o.Analyses, a.name) || a.needsEveryCall && source.Interval() != 0 {
			continue
		}
		one, err := a.start(o, source)
		if err != nil {
			return nil, err
		} else if one != nil {
			started = append(started, one)
		}
	}
	if o.explore {
		started = append(started, startLifetimes(source))
	}
	for _, name := range o.Analyses {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("no analysis is called %q; there are: %s", name, strings.Join(names, ", "))
		}
	}
	return started, nil
}
