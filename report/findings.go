package report

import (
	"cmp"
	"fmt"
	"slices"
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
	if r.Lost == nil && len(r.Growth) == 0 && r.leftAtTheEnd() >= min(64<<10, s.PeakBytes/100+1) {
		say("At the end, %s in %s is still live%s.", about(s.LeakedBytes, s.LeakedErrorBytes), units.Plural(s.LeakedBlocks, "block"),
			led(r.Sites.Leaks, "holds", "that", s.LeakedBytes, func(u Usage) uint64 { return u.LeakedBytes }))
	}
	const manyCalls, muchWaste, littleHeadroom = 100_000, 16 << 20, 10
	if calls := s.Allocs + s.Reallocs; calls >= manyCalls && s.ShortLivedBlocks > s.Allocs/5 {
		say("Of %s, %s are short-lived, and a buffer that is used again might replace them%s.", units.Plural(s.Allocs, "allocation"), units.Percent(s.ShortLivedBlocks, s.Allocs),
			led(r.sites.top(func(u *Usage) rank { return rank{u.ShortLivedBlocks} }), "makes", "those", s.ShortLivedBlocks, func(u Usage) uint64 { return u.ShortLivedBlocks }))
	} else if calls >= manyCalls && r.Sites.Count[0].Allocs+r.Sites.Count[0].Reallocs > calls/5 {
		say("The program makes %s%s.", units.Plural(calls, "allocating call"), led(r.Sites.Count, "makes", "them", calls, func(u Usage) uint64 { return u.Allocs + u.Reallocs }))
	}
	if s.PeakWasteBytes >= muchWaste && s.PeakWasteBytes > s.PeakBytes/5 {
		say("Rounding up to smalloc's classes adds %s (%s) at the peak, resident or not%s.", units.Bytes(s.PeakWasteBytes), units.Percent(s.PeakWasteBytes, s.PeakBytes),
			led(r.Sites.Waste, "causes", "that", s.PeakWasteBytes, func(u Usage) uint64 { return u.PeakWasteBytes }))
	}
	if g.Promotions >= 100 && g.UnpaidPromotions > g.Promotions/2 {
		say("smalloc's grower rule gives %s a larger slot, and %s of them never use it; `heaptape tune` may find a better rule.",
			units.Plural(g.Promotions, "growing block"), units.Percent(g.UnpaidPromotions, g.Promotions))
	}
	if h := e.ClassHeadroom; h != nil && h.Times < littleHeadroom {
		say("smalloc has room for only %s this load before its %s class overflows.", units.Plural(h.Times, "time"), units.Bytes(1<<h.Class))
	}
	return found
}

// A Verdict says in a line each how smalloc would fare.
type Verdict struct {
	Growers    string `json:"growers"`    // what its rule for growing blocks does
	Pressure   string `json:"pressure"`   // on its size classes
	Exhaustion string `json:"exhaustion"` // of its slots
}

func (r *Report) verdict() *Verdict {
	if len(r.Classes) == 0 {
		return nil
	}
	s, g, e := r.Summary, r.Growers, r.Exhaustion
	v := &Verdict{Growers: "no block grows enough for the grower rule", Exhaustion: "none; every request fits"}
	if g.Hits > 0 && g.BytesCopiedRuleOff > g.BytesCopied {
		saved := g.BytesCopiedRuleOff - g.BytesCopied
		v.Growers = fmt.Sprintf("the rule saves %s, and %s of the copying", units.Plural(g.Hits, "move"), units.Percent(saved, g.BytesCopiedRuleOff))
	} else if g.Promotions > 0 {
		v.Growers = fmt.Sprintf("the rule promotes %s, and saves no copying", units.Plural(g.Promotions, "block"))
	}
	fullest := slices.MaxFunc(r.Classes, func(a, b Class) int {
		return cmp.Compare(float64(a.PeakSlots)/float64(a.Capacity), float64(b.PeakSlots)/float64(b.Capacity))
	})
	v.Pressure = fmt.Sprintf("the fullest class (%s) is %s full; rounding adds %s", units.Bytes(fullest.SlotBytes),
		units.Percent(fullest.PeakSlots, fullest.Capacity), units.Percent(s.PeakWasteBytes, s.PeakBytes))
	if e.Failed > 0 {
		v.Exhaustion = "it would refuse " + units.Plural(e.Failed, "request")
	} else if e.ClassOverflows > 0 {
		v.Exhaustion = fmt.Sprintf("a class overflows, for %s", units.Plural(e.ClassOverflows, "request"))
	} else if e.SlabOverflows > 0 {
		v.Exhaustion = fmt.Sprintf("a slab fills up %s, but every request fits", units.Plural(e.SlabOverflows, "time"))
	}
	return v
}

// leftAtTheEnd leaves out what only the C and C++ libraries had a part in, such as stdio's buffers.
func (r *Report) leftAtTheEnd() (bytes uint64) {
	for _, site := range r.sites.sites {
		for _, stack := range site.stacks {
			if usage := r.sites.usage(stack); usage.LeakedBytes > 0 && (stack == 0 || !r.names.IsRuntimesOwn(stack)) {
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
