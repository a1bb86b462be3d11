package render

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/shell"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay"
)

// Replay lays out a timed replay.
func Replay(r *replay.Result) *page.Page {
	p := &page.Page{}
	ran := slices.DeleteFunc(slices.Clone(r.Allocators), func(t replay.Timing) bool { return t.Error != "" })
	if r.Recommended != nil {
		return sweep(r, ran)
	}
	p.Heading("Timed replay")
	if len(ran) > 0 {
		p.Say("%s from %s, with %s requested at the peak; %s of each allocator.", units.Plural(ran[0].Ops, "call"),
			units.Plural(r.Threads, "thread"), units.Bytes(r.PeakBytes), units.Plural(ran[0].Runs, "run"))
	}
	t := p.Table("Allocator", ">ns/op", ">Spread", ">Harness", ">Wall", ">Peak RSS", ">Page tables", ">Faults", "")
	var notes []string
	for _, a := range r.Allocators {
		if a.Error != "" {
			t.Row(a.Name, "-", "-", "-", "-", "-", "-", "-", "failed")
			notes = append(notes, a.Name+": "+a.Error)
			continue
		}
		spread := "-"
		if a.NsPerOpMax > a.NsPerOpMin {
			spread = units.Short(a.NsPerOpMin) + "-" + units.Short(a.NsPerOpMax)
		}
		t.Row(a.Name, units.Short(a.NsPerOp), spread, units.Short(a.HarnessNsPerOp), units.Duration(time.Duration(a.WallNs)),
			units.Bytes(a.PeakRSSBytes), units.Bytes(a.PageTableBytes), units.Count(a.PageFaults), a.Verdict)
		if a.Library != "" {
			notes = append(notes, a.Name+": the calls reach "+strings.Join(append([]string{a.Library}, a.Environment...), ", with "))
		}
		if len(a.Counters) > 0 {
			notes = append(notes, a.Name+": "+counters(a.Counters))
		}
		if l := a.Late; l != nil {
			notes = append(notes, fmt.Sprintf("%s ran late by %s at the median, %s at p99, and %s at most", a.Name, ns(l.P50), ns(l.P99), ns(l.Max)))
		}
	}
	if slices.ContainsFunc(ran, func(a replay.Timing) bool { return a.Verdict == "tie" }) {
		notes = append(notes, "A tie is a difference from the fastest that is inside the noise.")
	}
	if slices.ContainsFunc(ran, func(a replay.Timing) bool { return a.Library == "" && !strings.HasPrefix(a.Name, "smalloc") }) {
		notes = append(notes, "The rows with no library are heaptape's own versions of those designs, in Go. They do not show the originals' speed.")
	}
	p.List(append(notes, calibration(r.Calibration)...))
	residence(p, ran)
	breakdowns(p, ran)
	latencies(p, ran)
	for _, a := range r.Allocators {
		if a.Verified != nil {
			p.Heading("Verification of " + a.Name)
			p.Blocks = append(p.Blocks, Check(a.Verified).Blocks...)
		}
	}
	p.Warnings(r.Warnings)
	return p
}

func calibration(c *replay.Calibration) []string {
	if c == nil {
		return nil
	}
	return []string{fmt.Sprintf("The program ran on %s, with up to %s of heap resident; the replay on that takes %s.",
		c.Allocator, units.Bytes(c.RecordedBytes), units.Bytes(c.ReplayedBytes))}
}

// sweep ends with the advice, so that it stays on the screen.
func sweep(r *replay.Result, ran []replay.Timing) *page.Page {
	p := &page.Page{}
	p.Heading("Allocators and settings")
	t := p.Table("=Allocator", ">Peak RSS", ">Mean", ">At the end", ">Time", "")
	for _, a := range ran {
		var marks []string
		if a.Name == r.Allocators[0].Name {
			marks = append(marks, "today")
		}
		if a.Name == r.Recommended.Name {
			marks = append(marks, "best")
		}
		t.Row(a.Name, units.Bytes(a.PeakRSSBytes), units.Bytes(a.MeanRSSBytes), units.Bytes(a.FinalRSSBytes),
			units.Duration(time.Duration(a.NsPerOp*float64(a.Ops))), strings.Join(marks, ", "))
	}
	p.Say("The sizes are the heap's alone. The time is that of the allocator's calls and of page faults.")
	notes := calibration(r.Calibration)
	for _, a := range r.Allocators {
		if a.Error != "" {
			notes = append(notes, a.Name+": "+a.Error)
		}
	}
	p.List(notes)
	p.Warnings(r.Warnings)
	p.Heading("Recommendation")
	p.Say("%s", r.Recommended.Reason)
	if len(r.Recommended.Environment) > 0 {
		p.Command(shell.Join(append([]string{"export"}, r.Recommended.Environment...)))
	}
	return p
}

func ns(n int64) string { return units.Duration(time.Duration(n)) }

// An allocator's figure is a size if its name ends in _bytes.
func label(name string) string {
	return strings.ReplaceAll(strings.TrimSuffix(name, "_bytes"), "_", " ")
}

func figure(name string, value uint64) string {
	if strings.HasSuffix(name, "_bytes") {
		return units.Bytes(value)
	}
	return units.Count(value)
}

func counters(values map[string]uint64) string {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		words = append(words, label(name)+" "+figure(name, values[name]))
	}
	return strings.Join(words, ", ")
}

func residence(p *page.Page, ran []replay.Timing) {
	if len(ran) < 2 {
		return
	}
	p.Heading("Resident memory")
	t := p.Table("Allocator", ">Peak", ">Mean", ">At the end")
	for _, a := range ran {
		t.Row(a.Name, units.Bytes(a.PeakRSSBytes), units.Bytes(a.MeanRSSBytes), units.Bytes(a.FinalRSSBytes))
	}
}

func breakdowns(p *page.Page, ran []replay.Timing) {
	var t *page.Table
	for _, a := range ran {
		if b := a.Breakdown; b != nil {
			if t == nil {
				p.Heading("Space set aside at the peak, resident or not")
				t = p.Table("Allocator", ">Requested", ">Rounding", ">Metadata", ">Free but held")
			}
			t.Row(a.Name, units.Bytes(b.RequestedBytes), units.Bytes(b.RoundingBytes), units.Bytes(b.MetadataBytes), units.Bytes(b.FreeHeldBytes))
		}
	}
	for _, a := range ran {
		if a.Table == nil {
			continue
		}
		p.Heading(a.Name + ", at the end")
		var headers []string
		for _, column := range a.Table.Columns {
			headers = append(headers, ">"+label(column))
		}
		t = p.Table(headers...)
		for _, row := range a.Table.Rows {
			var cells []string
			for i, value := range row {
				cells = append(cells, figure(a.Table.Columns[i], value))
			}
			t.Row(cells...)
		}
	}
}

func latencies(p *page.Page, ran []replay.Timing) {
	if len(ran) == 0 || ran[0].Latency == nil {
		return
	}
	p.Heading("Time per call")
	t := p.Table("Call", "Allocator", ">Count", ">p50", ">p99", ">p99.9", ">Max", ">Of which clock")
	for _, call := range []string{"malloc", "calloc", "realloc", "free"} {
		for _, a := range ran {
			if l, ok := a.Latency[call]; ok {
				t.Row(call, a.Name, units.Count(l.Count), ns(l.P50), ns(l.P99), ns(l.P999), ns(l.Max), ns(a.Latency["clock"].P50))
			}
		}
	}
}
