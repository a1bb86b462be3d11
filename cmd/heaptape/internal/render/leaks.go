package render

import (
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

func growth(p *page.Page, r *report.Report) {
	const mostRows = 10
	p.Heading("Growth")
	switch {
	case !r.Trend.Judged:
		p.Say("This process was recorded too briefly to show growth, which takes at least a second, with times.")
	case len(r.Growth) == 0:
		p.Say("No call site's live bytes keep rising.")
	default:
		t := p.Table(">Each hour", ">So far", "Call site, and its callers")
		for _, g := range r.Growth[:min(len(r.Growth), mostRows)] {
			heldRows(t, g.Function, g.Stack, g.HeldBy, units.Bytes(g.BytesPerHour), units.Bytes(g.Bytes))
			if g.LostBytes > 0 {
				t.Row("", "", "  "+units.Bytes(g.LostBytes)+" of it is lost")
			}
		}
		if more := len(r.Growth) - mostRows; more > 0 {
			p.Say("The JSON report has %s.", units.Plural(more, "more site"))
		}
	}
}

func heldRows(t *page.Table, function string, stack []report.Frame, chain *report.Path, cells ...string) {
	siteRows(t, report.Site{Function: function, Stack: stack}, cells...)
	if chain != nil {
		t.Row(append(make([]string, len(cells)), "  held by "+holder(chain))...)
	}
}

func holder(chain *report.Path) string {
	links := []string{chain.Root}
	for _, function := range chain.Through {
		links = append(links, symbols.Abbreviate(function))
	}
	return strings.Join(links, " > ")
}

func lost(p *page.Page, r *report.Report) {
	if l := r.Lost; l != nil {
		p.Heading("Lost blocks")
		t := p.Table("", ">Bytes", ">Blocks", "")
		t.Row("Directly lost", units.Bytes(l.DirectBytes), units.Count(l.DirectBlocks), "nothing points to them")
		t.Row("Indirectly lost", units.Bytes(l.IndirectBytes), units.Count(l.IndirectBlocks), "only lost blocks point to them")
		t.Row("Still reachable", units.Bytes(l.ReachableBytes), units.Count(l.ReachableBlocks), "")
		t.Row("The runtime's own", units.Bytes(l.RuntimeBytes), "", "such as stdio's buffers")
		if l.Partial {
			p.Say("Blocks from before the recording are not judged, and whatever they point to counts as reachable.")
		}
		fates(p, l.Sites, func(f report.Fate) []string {
			return []string{units.Bytes(f.DirectBytes), units.Bytes(f.IndirectBytes), units.Count(f.DirectBlocks + f.IndirectBlocks)}
		}, ">Directly", ">Indirectly", ">Blocks")
		fates(p, l.ReachableSites, func(f report.Fate) []string {
			return []string{units.Bytes(f.ReachableBytes), units.Count(f.ReachableBlocks)}
		}, ">Reachable", ">Blocks")
	}
	if len(r.Suppressed) > 0 {
		p.Heading("Suppressed")
		t := p.Table(">Lost", ">Blocks", ">Growth each hour", "Rule")
		for _, s := range r.Suppressed {
			t.Row(units.Bytes(s.Bytes), units.Count(s.Blocks), units.Bytes(s.BytesPerHour), s.Rule)
		}
	}
}

func fates(p *page.Page, sites []report.Fate, cells func(report.Fate) []string, headers ...string) {
	if len(sites) == 0 {
		return
	}
	t := p.Table(append(headers, "Call site, and its callers")...)
	for _, f := range sites {
		heldRows(t, f.Function, f.Stack, f.HeldBy, cells(f)...)
	}
}
