package report

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/units"
)

// countCuts counts the allocating calls whose stacks lack their outer frames, and warns of each reason.
func (r *Report) countCuts() (warnings []string) {
	type tally struct {
		calls, peakBytes uint64
		byStack          map[trace.StackID]uint64
	}
	tallies := map[trace.CutReason]*tally{}
	for i := range r.samples {
		c := &r.samples[i]
		reason := r.names.Cut(c.Stack)
		if reason == 0 {
			continue
		}
		if tallies[reason] == nil {
			tallies[reason] = &tally{byStack: map[trace.StackID]uint64{}}
		}
		t := tallies[reason]
		t.calls += c.Allocs + c.Reallocs
		t.peakBytes += c.PeakBytes
		t.byStack[c.Stack] += c.Allocs + c.Reallocs
	}
	for _, reason := range slices.Sorted(maps.Keys(tallies)) {
		t := tallies[reason]
		r.Summary.TruncatedStacks += t.calls
		warnings = append(warnings, fmt.Sprintf("the stack is truncated in %s of %s, with %s of the peak, so outer callers are missing: %s",
			units.Count(t.calls), units.Plural(r.Summary.Allocs+r.Summary.Reallocs, "allocating call"), units.Bytes(t.peakBytes),
			explainCut(reason, commonestEnd(r.outcome.Catalog, t.byStack))))
	}
	return warnings
}

// commonestEnd names the module in which most of some calls' stacks end.
func commonestEnd(catalog *trace.Catalog, callsByStack map[trace.StackID]uint64) string {
	byModule := map[trace.ModuleID]uint64{}
	for id, calls := range callsByStack {
		for catalog.Stack(id).Caller != 0 {
			id = catalog.Stack(id).Caller
		}
		byModule[catalog.Location(catalog.Stack(id).Location).Module] += calls
	}
	var commonest trace.ModuleID
	for _, module := range slices.Sorted(maps.Keys(byModule)) {
		if byModule[module] > byModule[commonest] {
			commonest = module
		}
	}
	if commonest == 0 {
		return "code made at run time"
	}
	return filepath.Base(catalog.Module(commonest).Path)
}

func explainCut(reason trace.CutReason, where string) string {
	switch reason {
	case trace.CutAtDepth:
		return "it is deeper than was kept; record with a higher --max-depth, up to 1024"
	case trace.CutWithoutData:
		return "it reaches code with no unwind data, mostly in " + where + "; compiled code needs -fasynchronous-unwind-tables"
	case trace.CutByRule:
		return "it reaches a frame whose unwind rule heaptape does not follow, mostly in " + where
	}
	return "its unwind data leads to memory that could not be read, mostly from " + where
}
