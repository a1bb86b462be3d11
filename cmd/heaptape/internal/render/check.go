package render

import (
	"fmt"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay"
)

// Check lays out a verdict. Its last line is "ok" if there is no fault.
func Check(v *replay.Verdict) *page.Page {
	p := &page.Page{}
	place := func(c *replay.Call) string {
		if c.Position == 0 {
			return "the end"
		}
		return strings.TrimSpace(fmt.Sprintf("%s %d, thread %d %s", v.Positions, c.Position, c.Thread, c.ThreadName))
	}
	shown := uint64(0)
	for _, f := range v.Faults {
		where := place(&f.At)
		if v.Processes > 1 {
			where = fmt.Sprintf("pid %d, %s", f.PID, where)
		}
		p.Say("%s: %s", where, f.Message)
		lines := stackLines(&f.At)
		if f.Earlier != nil {
			verb := "conflicts with"
			if f.Kind == "double-free" || f.Kind == "realloc-after-free" {
				verb = "freed at"
			}
			lines = append(append(lines, fmt.Sprintf("  %s %s", verb, place(f.Earlier))), stackLines(f.Earlier)...)
		}
		if f.Allocated != nil {
			lines = append(append(lines, "  allocated at "+place(f.Allocated)), stackLines(f.Allocated)...)
		}
		shown += f.Count
		if f.Count > 1 {
			again := f.Repeats[:min(len(f.Repeats), 5)]
			lines = append(lines, fmt.Sprintf("  %s in all; next at %s %s", units.Plural(f.Count, "time"), v.Positions,
				strings.ReplaceAll(strings.Trim(fmt.Sprint(again), "[]"), " ", ", ")))
		}
		p.Lines(lines...)
	}
	for _, warning := range v.Warnings {
		p.Say("warning: %s", warning)
	}
	calls := fmt.Sprintf("%s of %s", units.Plural(v.Calls, "call"), units.Plural(v.Processes, "process"))
	switch {
	case v.OK:
		p.Lines("checked "+calls, "ok")
	case shown < v.FaultCount:
		p.Say("%s in %s; %s more of the kinds above are not shown", units.Plural(v.FaultCount, "fault"), calls, units.Count(v.FaultCount-shown))
	default:
		p.Say("%s in %s", units.Plural(v.FaultCount, "fault"), calls)
	}
	return p
}

func stackLines(c *replay.Call) (lines []string) {
	for _, frame := range c.Stack[:min(len(c.Stack), 12)] {
		lines = append(lines, "      "+frame)
	}
	return lines
}
