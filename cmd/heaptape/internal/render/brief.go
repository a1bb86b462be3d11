package render

import (
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
)

// Brief lays out what fits one screen. timing is a line about the timed replay, or empty.
func Brief(r *report.Report, timing string) *page.Page {
	const mostFindings, mostWarnings = 4, 2
	p := &page.Page{}
	p.Heading(title(r))
	p.List(r.Findings[:min(len(r.Findings), mostFindings)])
	if len(r.Sites.Count) > 0 {
		leadingSites(p, r)
	}
	if v := r.Verdict; v != nil && len(r.Sites.Count) > 0 {
		t := p.Table("On smalloc", "")
		t.Row("Growers", v.Growers)
		t.Row("Pressure", v.Pressure)
		t.Row("Exhaustion", v.Exhaustion)
		if timing != "" {
			t.Row("Speed", timing)
		}
	}
	warnings := slices.Clone(r.Warnings[:min(len(r.Warnings), mostWarnings)])
	if more := len(r.Warnings) - mostWarnings; more > 0 {
		warnings = append(warnings, fmt.Sprintf("`heaptape report` has %s", units.Plural(more, "more warning")))
	}
	p.Warnings(warnings)
	return p
}

// leadingSites gives the first site of each list once.
func leadingSites(p *page.Page, r *report.Report) {
	t := p.Table("Call site", "")
	rows := map[string]int{}
	add := func(function string, stack []report.Frame, note string) {
		if i, listed := rows[function]; listed {
			t.Rows[i][1] += "; " + note
			return
		}
		rows[function] = len(t.Rows)
		t.Row(page.Shorten(symbols.SiteName(function, stack), 52), note)
	}
	if len(r.Growth) > 0 {
		add(r.Growth[0].Function, r.Growth[0].Stack, "grows "+units.Bytes(r.Growth[0].BytesPerHour)+" an hour")
	}
	if r.Lost != nil && len(r.Lost.Sites) > 0 {
		f := r.Lost.Sites[0]
		add(f.Function, f.Stack, units.Bytes(f.DirectBytes+f.IndirectBytes)+" lost")
	}
	for _, s := range r.Sites.Peak[:min(len(r.Sites.Peak), 2)] {
		add(s.Function, s.Stack, units.Bytes(s.PeakBytes)+" at the peak")
	}
	busiest := r.Sites.Count[0]
	add(busiest.Function, busiest.Stack, units.Plural(busiest.Allocs+busiest.Reallocs, "call"))
	if sites := r.Growers.Sites; len(sites) > 0 && sites[0].Hits > 0 {
		add(sites[0].Function, sites[0].Stack, units.Plural(sites[0].Hits, "grower hit"))
	}
}

// Timing puts a replay on one allocator, which ran, in a line.
func Timing(r *replay.Result) string {
	a := r.Allocators[0]
	return fmt.Sprintf("%s ns/op in a timed replay, with %s resident", units.Short(a.NsPerOp), units.Bytes(a.PeakRSSBytes))
}
