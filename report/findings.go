package report

import (
	"fmt"
	"syscall"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"golang.org/x/sys/unix"
)

// findings picks the few things in a report that matter, the gravest first, and puts them in words.
func (r *Report) findings() []string {
	var found []string
	say := func(format string, arguments ...any) { found = append(found, fmt.Sprintf(format, arguments...)) }
	s, g, e := r.Summary, r.Growers, r.Exhaustion
	found = append(r.growthFindings(), r.lostFindings()...)
	if lead := r.processFinding(); lead != "" {
		say("%s", lead)
	}
	if r.Process.Ending == "signal" {
		say("The program was killed by signal %d (%s).", r.Process.Status, unix.SignalName(syscall.Signal(r.Process.Status)))
	}
	if s.Allocs+s.Reallocs == 0 {
		if len(r.rssFindings) == 0 {
			say("No allocation was recorded.")
		}
		return append(found, r.rssFindings...)
	}

	switch {
	case e.Failed > 0 && e.FirstFailure.Class > core.MaxClass:
		say("smalloc would refuse %s; the first, for %s, is over its limit of 2 GiB%s.",
			units.Plural(e.Failed, "request"), units.Bytes(e.FirstFailure.SizeBytes), in(e.FirstFailure.Stack))
	case e.Failed > 0:
		say("smalloc would refuse %s, having run out of slots of %s and up%s.",
			units.Plural(e.Failed, "request"), units.Bytes(1<<e.FirstFailure.Class), in(e.FirstFailure.Stack))
	case e.ClassOverflows > 0:
		say("smalloc's %s class fills up, and spills %s into larger ones%s.",
			units.Bytes(1<<e.FirstClassOverflow.Class), units.Plural(e.ClassOverflows, "request"), in(e.FirstClassOverflow.Stack))
	}

	peaks := "The heap peaks at"
	if r.summed {
		peaks = "The heaps' peaks add up to"
	}
	about := func(bytes, error uint64) string {
		if s.SampleIntervalBytes == 0 {
			return units.Bytes(bytes)
		}
		return fmt.Sprintf("an estimated %s (± %s)", units.Bytes(bytes), units.Bytes(error))
	}
	say("%s %s in %s%s.", peaks, about(s.PeakBytes, s.PeakErrorBytes), units.Plural(s.PeakBlocks, "block"),
		led(r.Sites.Peak, "holds", "that", s.PeakBytes, func(u Usage) uint64 { return u.PeakBytes }))
	found = append(found, r.rssFindings...)
	if more := r.smallocMemoryFinding(); more != "" {
		say("%s", more)
	}
	if r.Lost == nil && r.leftAtTheEnd() >= min(64<<10, s.PeakBytes/100+1) {
		say("At the end, %s in %s is still live%s.", about(s.LeakedBytes, s.LeakedErrorBytes), units.Plural(s.LeakedBlocks, "block"),
			led(r.Sites.Leaks, "holds", "that", s.LeakedBytes, func(u Usage) uint64 { return u.LeakedBytes }))
	}
	if calls := s.Allocs + s.Reallocs; calls >= 1000 && s.SampleIntervalBytes == 0 {
		say("Of %s, %s are freed before their thread's next%s.", units.Plural(s.Allocs, "allocation"), units.Percent(s.ShortLivedBlocks, s.Allocs),
			led(r.Sites.Count, "makes", "the allocating calls", calls, func(u Usage) uint64 { return u.Allocs + u.Reallocs }))
	}
	if s.PeakWasteBytes >= 64<<10 && s.PeakWasteBytes > s.PeakBytes/5 {
		say("Rounding up to smalloc's classes adds %s (%s) at the peak, resident or not%s.", units.Bytes(s.PeakWasteBytes), units.Percent(s.PeakWasteBytes, s.PeakBytes),
			led(r.Sites.Waste, "causes", "that", s.PeakWasteBytes, func(u Usage) uint64 { return u.PeakWasteBytes }))
	}
	if g.Hits > 0 && g.BytesCopiedRuleOff > g.BytesCopied {
		unpaid := "every promotion paid off"
		if g.UnpaidPromotions > 0 {
			unpaid = units.Count(g.UnpaidPromotions) + " of its " + units.Plural(g.Promotions, "promotion") + " never paid off"
		}
		say("The grower rule saves %s and %s of copying (%s); %s.",
			units.Plural(g.Hits, "move"), units.Bytes(g.BytesCopiedRuleOff-g.BytesCopied),
			units.Percent(g.BytesCopiedRuleOff-g.BytesCopied, g.BytesCopiedRuleOff), unpaid)
	} else if g.Promotions > 0 {
		say("The grower rule promotes %s, and saves no move.", units.Plural(g.Promotions, "block"))
	}
	if e.ClassHeadroom != nil && e.FailureHeadroom != nil {
		say("smalloc has room for %s times this load before a class overflows (the %s class first).",
			units.Count(e.ClassHeadroom.Times), units.Bytes(1<<e.ClassHeadroom.Class))
	}
	return found
}

// leftAtTheEnd leaves out what only the C and C++ libraries had a part in, such as stdio's buffers.
func (r *Report) leftAtTheEnd() (bytes uint64) {
	for _, site := range r.sites.sites {
		for stack, usage := range site.stacks {
			if usage.LeakedBytes > 0 && (stack == 0 || !r.names.IsRuntimesOwn(stack)) {
				bytes += usage.LeakedBytes
			}
		}
	}
	return bytes
}

// led names the first of some sites and its share.
func led(sites []Site, verb, of string, whole uint64, part func(Usage) uint64) string {
	if len(sites) == 0 || sites[0].Function == noStack {
		return ""
	}
	name := symbols.Abbreviate(sites[0].Function)
	if sites[0].NamedCaller != "" {
		name += " (under " + symbols.Abbreviate(sites[0].NamedCaller) + ")"
	}
	return fmt.Sprintf("; %s %s %s of %s", name, verb, units.Percent(part(sites[0].Usage), whole), of)
}

func in(stack []Frame) string {
	if len(stack) == 0 {
		return ""
	}
	return ", first in " + symbols.Abbreviate(stack[0].Function)
}
