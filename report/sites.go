package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
)

// noStack stands for the function of calls that have no stack.
const noStack = "(no stack)"

func (u *Usage) add(more *Usage) {
	u.Allocs += more.Allocs
	u.Reallocs += more.Reallocs
	u.AllocatedBytes += more.AllocatedBytes
	u.PeakBytes += more.PeakBytes
	u.PeakBlocks += more.PeakBlocks
	u.LeakedBytes += more.LeakedBytes
	u.LeakedBlocks += more.LeakedBlocks
	u.ShortLivedBlocks += more.ShortLivedBlocks
	u.WasteBytes += more.WasteBytes
	u.PeakWasteBytes += more.PeakWasteBytes
	u.Moved += more.Moved
	u.Promotions += more.Promotions
	u.Hits += more.Hits
	u.BytesCopied += more.BytesCopied
	if more.worstWaste() > u.worstWaste() {
		u.WorstFitBytes, u.WorstFitSlotBytes = more.WorstFitBytes, more.WorstFitSlotBytes
	}
}

func (u *Usage) worstWaste() uint64 { return u.WorstFitSlotBytes - u.WorstFitBytes }

// A siteIndex groups stacks by the function that is their call site.
type siteIndex struct {
	names     *symbols.Table
	listed    int // sites in each list
	functions map[trace.StackID]string
	sites     map[string]*siteEntry
}

type siteEntry struct {
	Usage
	function string
	stacks   map[trace.StackID]*Usage
}

func newSiteIndex(samples []sample, names *symbols.Table, listed int) *siteIndex {
	x := &siteIndex{names, listed, map[trace.StackID]string{0: noStack}, map[string]*siteEntry{}}
	for i := range samples {
		c := &samples[i]
		function := x.function(c.Stack)
		entry := x.sites[function]
		if entry == nil {
			entry = &siteEntry{function: function, stacks: map[trace.StackID]*Usage{}}
			x.sites[function] = entry
		}
		if entry.stacks[c.Stack] == nil {
			entry.stacks[c.Stack] = &Usage{}
		}
		entry.add(&c.Usage)
		entry.stacks[c.Stack].add(&c.Usage)
	}
	return x
}

func (x *siteIndex) function(stack trace.StackID) string {
	function, known := x.functions[stack]
	if !known {
		function = x.names.Site(stack).Function
		x.functions[stack] = function
	}
	return function
}

// A rank orders sites by its first figure, then its second.
type rank [2]uint64

func (r rank) compare(other rank) int { return slices.Compare(other[:], r[:]) }

// top returns the highest-ranking sites, leaving out those that rank zero.
func (x *siteIndex) top(measure func(*Usage) rank) []Site {
	sites := []Site{}
	ranked := slices.DeleteFunc(slices.Collect(maps.Values(x.sites)), func(e *siteEntry) bool { return measure(&e.Usage) == rank{} })
	slices.SortFunc(ranked, func(a, b *siteEntry) int {
		if order := measure(&a.Usage).compare(measure(&b.Usage)); order != 0 {
			return order
		}
		return cmp.Compare(a.function, b.function)
	})
	for _, entry := range ranked[:min(len(ranked), x.listed)] {
		heaviest := slices.MinFunc(slices.Collect(maps.Keys(entry.stacks)), func(a, b trace.StackID) int {
			return cmp.Or(measure(entry.stacks[a]).compare(measure(entry.stacks[b])), cmp.Compare(a, b))
		})
		site := Site{Function: entry.function, Usage: entry.Usage}
		site.Stack, site.Via = x.stack(heaviest)
		site.NamedCaller = symbols.NamedCaller(site.Stack)
		sites = append(sites, site)
	}
	return sites
}

// stack returns a stack from its call site outwards, and the function that the site called.
func (x *siteIndex) stack(id trace.StackID) (stack []Frame, via string) {
	if id == 0 {
		return []Frame{}, ""
	}
	frames, via := x.names.FromSite(id)
	return framesOf(frames), via
}

func framesOf(frames []symbols.Frame) (stack []Frame) {
	for _, f := range frames {
		stack = append(stack, Frame{f.Function, f.File, f.Line, f.Module})
	}
	return stack
}
