// Package render puts the results of report and replay on pages. It computes nothing.
package render

import (
	"fmt"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

func isSampled(r *report.Report) bool { return r.Summary.SampleIntervalBytes > 0 }

func title(r *report.Report) string {
	if isSum(r) {
		return "Findings for all processes"
	} else if len(r.Process.Command) == 0 {
		return "Findings"
	}
	text := "Findings for " + commandLine(r.Process.Command, 70)
	if r.Process.PID != 0 {
		text += fmt.Sprintf(" (pid %d)", r.Process.PID)
	}
	return text
}

func findings(p *page.Page, r *report.Report) {
	p.Heading(title(r))
	p.List(r.Findings)
	p.Warnings(r.Warnings)
}

func summary(p *page.Page, r *report.Report) {
	s := r.Summary
	p.Heading(map[bool]string{false: "Summary", true: "Summary (estimated)"}[isSampled(r)])
	t := p.Table("", "")
	calls := fmt.Sprintf("%s, %s, %s", units.Plural(s.Allocs, "allocation"), units.Plural(s.Reallocs, "realloc"), units.Plural(s.Frees, "free"))
	if s.FailedCalls > 0 {
		calls += fmt.Sprintf(", %s failed", units.Count(s.FailedCalls))
	}
	t.Row("Calls", calls)
	t.Row("Allocated", units.Bytes(s.AllocatedBytes)+" in all")
	peak := amount(s.PeakBytes, s.PeakErrorBytes, s.PeakBlocks)
	run := units.Plural(s.Threads, "thread")
	if s.Duration > 0 {
		run += ", over " + units.Microseconds(s.Duration)
	}
	if isSum(r) {
		peak += ", with each process at its own"
	} else if s.Duration > 0 {
		peak += ", at " + units.Microseconds(s.PeakTime)
	}
	t.Row("Peak", peak)
	t.Row("Live at the end", amount(s.LeakedBytes, s.LeakedErrorBytes, s.LeakedBlocks))
	if !isSampled(r) {
		t.Row("Short-lived", units.Plural(s.ShortLivedBlocks, "block")+", each freed before its thread allocated another")
	}
	t.Row("Run", run+map[string]string{
		"exit":   fmt.Sprintf("; exit status %d", r.Process.Status),
		"signal": fmt.Sprintf("; killed by signal %d", r.Process.Status),
		"exec":   "; replaced by exec",
	}[r.Process.Ending])
	if s.RecordedRSSBytes > 0 {
		t.Row("Recorded RSS", units.Bytes(s.RecordedRSSBytes)+" at most, with code and stacks but no shared memory")
	}
	if isSampled(r) {
		return
	}
	t.Row("On smalloc", fmt.Sprintf("about %s resident, and %s of page tables", units.Bytes(s.ResidentBytes), units.Bytes(s.PageTableBytes)))
	if s.ResidentHighBytes-s.ResidentLowBytes > s.ResidentBytes/10 {
		t.Row("", fmt.Sprintf("from %s to %s if threads collide; `heaptape replay` measures it", units.Bytes(s.ResidentLowBytes), units.Bytes(s.ResidentHighBytes)))
	}
}

func frame(f report.Frame) string { return symbols.Place(f.Function, f.File, f.Line) }

// siteTable gives each site a row, with its callers on a second.
func siteTable(p *page.Page, sites []report.Site, cells func(report.Site) []string, headers ...string) {
	t := p.Table(append(headers, "Call site, and its callers")...)
	for _, site := range sites {
		siteRows(t, site, cells(site)...)
	}
}

func siteRows(t *page.Table, site report.Site, cells ...string) {
	if len(site.Stack) == 0 {
		t.Row(append(cells, site.Function)...)
		return
	}
	t.Row(append(cells, symbols.SiteName(site.Function, site.Stack))...)
	var callers string
	for i, f := range site.Stack[1:] {
		if f.Function == site.Stack[i].Function {
			continue
		}
		next := "  < " + page.Shorten(symbols.Abbreviate(f.Function), 50)
		if callers != "" && len(callers+next) > page.Width-14*len(cells)-4 {
			break
		}
		callers += next
	}
	if callers != "" {
		t.Row(append(make([]string, len(cells)), callers)...)
	}
}

func topSites(p *page.Page, r *report.Report) {
	s := r.Summary
	if len(r.Sites.Peak) > 0 {
		p.Heading("Live at the peak")
		siteTable(p, r.Sites.Peak, func(site report.Site) []string {
			return []string{units.Bytes(site.PeakBytes), units.Percent(site.PeakBytes, s.PeakBytes), units.Count(site.PeakBlocks)}
		}, ">Bytes", ">Share", ">Blocks")
	}
	p.Heading("Most calls")
	siteTable(p, r.Sites.Count, func(site report.Site) []string {
		calls, shortLived := site.Allocs+site.Reallocs, "-"
		if !isSampled(r) {
			shortLived = units.Percent(site.ShortLivedBlocks, calls)
		}
		return []string{units.Count(calls), units.Percent(calls, s.Allocs+s.Reallocs), shortLived}
	}, ">Calls", ">Share", ">Short-lived")
	if len(r.Sites.Leaks) > 0 {
		p.Heading("Live at the end")
		siteTable(p, r.Sites.Leaks, func(site report.Site) []string {
			return []string{units.Bytes(site.LeakedBytes), units.Percent(site.LeakedBytes, s.LeakedBytes), units.Count(site.LeakedBlocks)}
		}, ">Bytes", ">Share", ">Blocks")
	}
	wrappers(p, r.Sites.Wrappers)
	wholeStacks(p, r.Stacks)
}

func wrappers(p *page.Page, all []report.Wrapper) {
	const mostNames = 8
	if len(all) == 0 {
		return
	}
	var names []string
	for _, w := range all[:min(len(all), mostNames)] {
		names = append(names, page.Shorten(symbols.Abbreviate(w.Function), 60))
	}
	if len(all) > mostNames {
		names = append(names, fmt.Sprintf("and %d more in the JSON report", len(all)-mostNames))
	}
	p.Heading("Skipped as wrappers")
	p.Say("Many callers choose the sizes of these functions, so the callers are the sites: %s. --no-skip REGEX keeps one.", strings.Join(names, ", "))
}

func wholeStacks(p *page.Page, stacks []report.Stack) {
	if len(stacks) > 0 {
		p.Heading("Whole stacks")
	}
	for _, s := range stacks {
		p.Say("%s: %s at the peak, %s at the end, %s.", symbols.Abbreviate(s.Function), units.Bytes(s.PeakBytes), units.Bytes(s.LeakedBytes),
			units.Plural(s.Allocs+s.Reallocs, "call"))
		var lines []string
		for _, f := range s.Frames {
			lines = append(lines, "    "+frame(f))
		}
		p.Lines(lines...)
	}
}

// rule puts a grower rule in words.
func rule(threshold uint64, targets []uint64) string {
	if len(targets) == 0 {
		return "rule off"
	}
	return fmt.Sprintf("above %s to %s", units.Bytes(threshold), units.Sizes(targets, ", "))
}

func growers(p *page.Page, r *report.Report) {
	g := r.Growers
	p.Heading(fmt.Sprintf("Realloc growers (%s)", rule(r.Smalloc.ThresholdBytes, r.Smalloc.TargetsBytes)))
	if r.Summary.Reallocs == 0 {
		p.Say("The trace has no realloc of a live block.")
		return
	}
	t := p.Table("", ">", "")
	t.Row("In place", units.Count(g.InPlace), "")
	t.Row("  hits", units.Count(g.Hits), "would have moved with the rule off")
	t.Row("Moved", units.Count(g.Moved), "")
	t.Row("  promotions", units.Count(g.Promotions), "sent to a larger class than was asked for")
	t.Row("  never paid off", units.Count(g.UnpaidPromotions), "promotions that led to no hit")
	t.Row("Copied", units.Bytes(g.BytesCopied), "")
	t.Row("  with the rule off", units.Bytes(g.BytesCopiedRuleOff), "")
	t.Row("  by whole slots", units.Bytes(g.BytesCopiedWholeSlots), "as smalloc's C interface does")
	if len(g.FinalSizes) > 0 {
		var counts []string
		for _, size := range g.FinalSizes {
			counts = append(counts, fmt.Sprintf("%s ≤%s", units.Count(size.Blocks), units.Compact(size.UpToBytes)))
		}
		p.Say("Final sizes of the blocks that grew: %s.", strings.Join(counts, ", "))
	}
	if len(g.Chains) > 0 {
		t = p.Table(">Blocks", "Grew through the classes", "Mostly in")
		for _, chain := range g.Chains {
			path := units.Sizes(chain.Sizes, " > ")
			if n := len(chain.Sizes); n > 4 {
				path = fmt.Sprintf("%s > (%d more) > %s", units.Sizes(chain.Sizes[:2], " > "), n-3, units.Bytes(chain.Sizes[n-1]))
			}
			t.Row(units.Count(chain.Blocks), path, symbols.Abbreviate(chain.Function))
		}
	}
	siteTable(p, g.Sites, func(site report.Site) []string {
		return []string{units.Count(site.Reallocs), units.Count(site.Hits), units.Bytes(site.BytesCopied)}
	}, ">Reallocs", ">Hits", ">Copied")
}

func classes(p *page.Page, r *report.Report) {
	p.Heading(fmt.Sprintf("Size-class pressure (smalloc %s)", r.Smalloc.Layout))
	t := p.Table(">Slot", ">Allocs", ">Peak slots", ">At end", ">Of class", ">Fullest slab", ">Peak waste", ">Cross-thread")
	for _, c := range r.Classes {
		t.Row(units.Bytes(c.SlotBytes), units.Count(c.Allocs), units.Count(c.PeakSlots), units.Count(c.FinalSlots), units.Percent(c.PeakSlots, c.Capacity),
			fmt.Sprintf("%s (#%d)", units.Percent(c.SlabPeakSlots[c.FullestSlab], c.SlabCapacity), c.FullestSlab),
			units.Bytes(c.PeakWasteBytes), units.Count(c.CrossThreadFrees))
	}
	if len(r.Sites.Waste) > 0 {
		p.Say("Lost to rounding up, with each site's worst fit:")
		siteTable(p, r.Sites.Waste, func(site report.Site) []string {
			return []string{units.Bytes(site.PeakWasteBytes), units.Bytes(site.WasteBytes),
				fmt.Sprintf("%s B in %s", units.Count(site.WorstFitBytes), units.Bytes(site.WorstFitSlotBytes))}
		}, ">At peak", ">In all", ">Worst fit")
	}
}

func exhaustion(p *page.Page, r *report.Report) {
	e := r.Exhaustion
	p.Heading("Slab exhaustion")
	rows := []struct {
		name     string
		count    uint64
		first    *report.Incident
		headroom *report.Headroom
	}{
		{"Slab overflows", e.SlabOverflows, e.FirstSlabOverflow, e.SlabHeadroom},
		{"Class overflows", e.ClassOverflows, e.FirstClassOverflow, e.ClassHeadroom},
		{"Refused requests", e.Failed, e.FirstFailure, e.FailureHeadroom},
	}
	t := p.Table("", ">", "")
	for _, row := range rows {
		note := ""
		if h := row.headroom; h != nil {
			note = fmt.Sprintf("this load fits %s before the first, in the %s class", units.Plural(h.Times, "time"), units.Bytes(1<<h.Class))
		}
		t.Row(row.name, units.Count(row.count), note)
	}
	for _, row := range rows {
		if i := row.first; i != nil {
			p.Say("%s: the first was a request for %s bytes in the %s class, at %s (event %d), on thread %s.", row.name,
				units.Count(i.SizeBytes), units.Bytes(1<<i.Class), units.Microseconds(i.Time), i.Position, strings.TrimSpace(fmt.Sprint(i.Thread, " ", i.ThreadName)))
			var lines []string
			for _, f := range i.Stack[:min(len(i.Stack), 8)] {
				lines = append(lines, "    "+frame(f))
			}
			p.Lines(lines...)
		}
	}
}

// amount takes the error of an estimate, or zero.
func amount(bytes, errorBytes, count uint64) string {
	if errorBytes > 0 {
		return fmt.Sprintf("%s (± %s) in roughly %s", units.Bytes(bytes), units.Bytes(errorBytes), units.Plural(count, "block"))
	}
	return fmt.Sprintf("%s in %s", units.Bytes(bytes), units.Plural(count, "block"))
}
