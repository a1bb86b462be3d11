package render

import (
	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

var residentParts = []struct {
	name, meaning string
	bytes         func(report.ResidentParts) uint64
}{
	{"Live", "blocks in use", func(p report.ResidentParts) uint64 { return p.HeapLiveBytes }},
	{"Pinned", "the rest of their pages", func(p report.ResidentParts) uint64 { return p.HeapPinnedBytes }},
	{"Free", "empty, but kept by the allocator", func(p report.ResidentParts) uint64 { return p.HeapFreeBytes }},
	{"Mapped", "by the program's own mmap", func(p report.ResidentParts) uint64 { return p.MappedBytes }},
	{"Stacks", "", func(p report.ResidentParts) uint64 { return p.StackBytes }},
	{"Files", "code, data, files, shared memory", func(p report.ResidentParts) uint64 { return p.FileBytes }},
	{"Other", "", func(p report.ResidentParts) uint64 { return p.OtherBytes }},
	{"Total", "", func(p report.ResidentParts) uint64 { return p.TotalBytes }},
}

func residentInFull(p *page.Page, r *report.Report) {
	resident(p, r)
	residentOverTime(p, r)
}

func resident(p *page.Page, r *report.Report) {
	if r.RSS == nil {
		return
	}
	peak, end := r.RSS.Peak, r.RSS.End
	p.Heading("Resident memory")
	t := p.Table("", ">At its peak", ">Last measured", "")
	for _, part := range residentParts {
		t.Row(part.name, units.Bytes(part.bytes(peak)), units.Bytes(part.bytes(end)), part.meaning)
	}
	if !isSum(r) {
		t.Row("Measured at", units.Microseconds(peak.Time), units.Microseconds(end.Time), "")
	}
	if highest := r.RSS.HighestBytes; highest > peak.TotalBytes+max(peak.TotalBytes/10, 1<<20) {
		p.Say("It reached %s between two measurements.", units.Bytes(highest))
	}
	holders(p, "Pinned", r.RSS.PinningSites, end.HeapPinnedBytes, end.TotalBytes)
	holders(p, "Mapped", r.RSS.MappingSites, end.MappedBytes, end.TotalBytes)
}

// holders lists the sites behind a part, unless that is too small to matter.
func holders(p *page.Page, part string, sites []report.Holder, bytes, total uint64) {
	if len(sites) == 0 || bytes < max(total/10, 1<<20) {
		return
	}
	t := p.Table(">"+part+" at the end", ">Share", "Call site, and its callers")
	for _, h := range sites {
		if h.Bytes >= bytes/100 {
			siteRows(t, report.Site{Function: h.Function, Stack: h.Stack}, units.Bytes(h.Bytes), units.Percent(h.Bytes, bytes))
		}
	}
}

// residentOverTime shows the last measurement in each of a few equal spans.
func residentOverTime(p *page.Page, r *report.Report) {
	const rows, shortest = 6, 500_000
	if r.RSS == nil || len(r.RSS.Timeline) < rows {
		return
	}
	all := r.RSS.Timeline
	start, length := all[0].Time, all[len(all)-1].Time-all[0].Time
	if length < shortest {
		return
	}
	headers := []string{">At"}
	for _, part := range residentParts {
		headers = append(headers, ">"+part.name)
	}
	t := p.Table(headers...)
	span := func(i int) int64 { return (all[i].Time - start) / (length/rows + 1) }
	for i, moment := range all {
		if i == len(all)-1 || span(i) != span(i+1) {
			cells := []string{units.Microseconds(moment.Time)}
			for _, part := range residentParts {
				cells = append(cells, units.Bytes(part.bytes(moment)))
			}
			t.Row(cells...)
		}
	}
}
