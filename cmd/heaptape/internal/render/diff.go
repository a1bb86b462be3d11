package render

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// Difference lays out a comparison, with at most top sites in each list.
func Difference(d *report.Difference, top int) *page.Page {
	measures := []struct {
		name    string
		format  func(uint64) string
		change  func(report.Change) int64
		usage   func(report.Usage) uint64
		summary func(report.Summary) uint64
	}{
		{"Live at the peak", units.Bytes, func(c report.Change) int64 { return c.PeakBytes },
			func(u report.Usage) uint64 { return u.PeakBytes }, func(s report.Summary) uint64 { return s.PeakBytes }},
		{"Live at the end", units.Bytes, func(c report.Change) int64 { return c.LeakedBytes },
			func(u report.Usage) uint64 { return u.LeakedBytes }, func(s report.Summary) uint64 { return s.LeakedBytes }},
		{"Calls", units.Count[uint64], func(c report.Change) int64 { return c.Calls },
			func(u report.Usage) uint64 { return u.Allocs + u.Reallocs }, func(s report.Summary) uint64 { return s.Allocs + s.Reallocs }},
		{"Allocated in all", units.Bytes, func(c report.Change) int64 { return c.AllocatedBytes },
			func(u report.Usage) uint64 { return u.AllocatedBytes }, func(s report.Summary) uint64 { return s.AllocatedBytes }},
	}
	p := &page.Page{}
	p.Heading("What changed")
	totals := p.Table("", ">Old", ">New", ">Change", ">")
	p.Warnings(d.Warnings)
	for _, m := range measures {
		change, share := m.change(d.Total), ""
		if change != 0 && m.summary(d.Old) != 0 {
			share = signed(change, func(n uint64) string { return units.Percent(n, m.summary(d.Old)) })
		}
		totals.Row(m.name, m.format(m.summary(d.Old)), m.format(m.summary(d.New)), signed(change, m.format), share)

		sites := slices.DeleteFunc(slices.Clone(d.Sites), func(s report.SiteChange) bool { return m.change(s.Change) == 0 })
		slices.SortStableFunc(sites, func(a, b report.SiteChange) int { return cmp.Compare(m.change(b.Change), m.change(a.Change)) })
		if len(sites) == 0 {
			continue
		}
		p.Heading(m.name)
		t := p.Table(">Change", ">Old", ">New", "Call site")
		for i, s := range sites { // what grew most, and then the few that shrank most
			if change := m.change(s.Change); change > 0 && i < top || change < 0 && i >= len(sites)-(top+2)/3 {
				t.Row(signed(change, m.format), m.format(m.usage(s.Old)), m.format(m.usage(s.New)), symbols.Abbreviate(s.Function))
			}
		}
	}
	if len(d.Sites) == 0 {
		p.Heading("Call sites")
		p.Say("No call site changed.")
	}
	return p
}

func signed(n int64, format func(uint64) string) string {
	if n < 0 {
		return "-" + format(uint64(-n))
	} else if n > 0 {
		return "+" + format(uint64(n))
	}
	return "0"
}
