package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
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
	names  *symbols.Table
	listed int // sites in each list
	sites  map[string]*siteEntry
	stacks []stackEntry // by ID
}

type siteEntry struct {
	Usage
	function string
	stacks   []trace.StackID // those that have samples
}

type stackEntry struct {
	site  *siteEntry // nil until it is asked for
	usage *Usage     // of all its samples; mostly that of its only one
}

func newSiteIndex(samples []sample, names *symbols.Table, listed int) *siteIndex {
	x := &siteIndex{names: names, listed: listed, sites: map[string]*siteEntry{}}
	summed := map[trace.StackID]bool{}
	for i := range samples {
		c := &samples[i]
		site := x.site(c.Stack)
		site.add(&c.Usage)
		switch stack := &x.stacks[c.Stack]; {
		case stack.usage == nil:
			stack.usage, site.stacks = &c.Usage, append(site.stacks, c.Stack)
		case !summed[c.Stack]:
			stack.usage, summed[c.Stack] = new(*stack.usage), true
			fallthrough
		default:
			stack.usage.add(&c.Usage)
		}
	}
	return x
}

func (x *siteIndex) site(stack trace.StackID) *siteEntry {
	x.stacks = dense.Reach(x.stacks, int(stack))
	if x.stacks[stack].site != nil {
		return x.stacks[stack].site
	}
	function := noStack
	if stack != 0 {
		function = x.names.Site(stack).Function
	}
	site := x.sites[function]
	if site == nil {
		site = &siteEntry{function: function}
		x.sites[function] = site
	}
	x.stacks[stack].site = site
	return site
}

func (x *siteIndex) function(stack trace.StackID) string { return x.site(stack).function }

// usage takes one of a site's stacks.
func (x *siteIndex) usage(stack trace.StackID) *Usage { return x.stacks[stack].usage }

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
		heaviest := slices.MinFunc(entry.stacks, func(a, b trace.StackID) int {
			return cmp.Or(measure(x.usage(a)).compare(measure(x.usage(b))), cmp.Compare(a, b))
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
