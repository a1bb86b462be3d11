package blocks

import (
	"fmt"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/sizes"
	"github.com/heaptape/heaptape/internal/units"
)

// An Outcome is what a pass over a Source learnt besides the operations.
type Outcome struct {
	Tally
	Catalog   *trace.Catalog
	Processes []Process     // all the trace's, busiest first
	Process   Process       // the chosen one; zero if the trace has none, or several are summed
	Others    []Process     // the rest, busiest first
	Sizes     sizes.ByStack // only from [Source.Whole]
	Complete  bool
	Text      bool // positions are lines
	Warnings  []string
}

// Footprint returns the chosen process's. It is zero if that was not measured.
func (o *Outcome) Footprint() trace.Footprint {
	for _, footprint := range o.Catalog.Footprints {
		if footprint.Process == o.Process.ID {
			return footprint
		}
	}
	return trace.Footprint{}
}

func (s *Source) outcome(reader *trace.Reader, processes []Process, tally Tally) *Outcome {
	o := &Outcome{Tally: tally, Catalog: reader.Catalog(), Processes: processes, Complete: reader.Complete(), Warnings: reader.Warnings()}
	lines, _ := reader.Lines()
	o.Text = lines > 0
	for _, p := range processes {
		if !s.Takes(p.ID) {
			o.Others = append(o.Others, p)
		} else if !s.sums {
			o.Process = p
		}
	}
	o.Warnings = append(o.Warnings, s.narrowing(o.Catalog)...)
	if len(o.Others) > 0 {
		o.Warnings = append(o.Warnings, fmt.Sprintf("this is pid %d alone; --process or --pid picks from the %s in the trace: %s",
			o.Process.PID, units.Plural(len(o.Others), "other process"), describe(o.Others)))
	}
	warn := func(n uint64, noun, text string) { // the text has the count and then "was" or "were"
		if n > 0 {
			o.Warnings = append(o.Warnings, fmt.Sprintf(text, units.Plural(n, noun), units.Verb(n, "was", "were")))
		}
	}
	warn(tally.Inherited, "block", "%s from before a fork or the recording window %s freed or reallocated; "+
		"the figures leave out what was allocated before, so record from the start for the whole heap")
	warn(tally.Forgotten, "block", "%s %s live when recording paused, and "+units.Verb(tally.Forgotten, "is", "are")+" left out after it resumed")
	warn(tally.Unknown, "pointer", "%s that no recorded call returned %s freed or reallocated; `heaptape check` shows where")
	warn(tally.Replaced, "address", "%s %s returned while still live, so frees are missing; `heaptape check` shows where")
	return o
}

// narrowing reminds the reader that the figures are not the whole process's.
func (s *Source) narrowing(catalog *trace.Catalog) (warnings []string) {
	var parts []string
	if s.selection.Thread != "" {
		parts = append(parts, "by thread "+s.selection.Thread)
	}
	if s.selection.From != 0 {
		parts = append(parts, fmt.Sprint("from ", s.selection.From))
	}
	if s.selection.To != 0 {
		parts = append(parts, fmt.Sprintf("until %v, which counts as the end", s.selection.To))
	}
	if len(parts) > 0 {
		warnings = append(warnings, "these are only the blocks allocated "+strings.Join(parts, " "))
	}
	if s.selection.From+s.selection.To != 0 && catalog.Origin.Lacks&trace.NoTimes != 0 {
		warnings = append(warnings, "this trace has no times, so all its calls count as at time 0")
	}
	return warnings
}
