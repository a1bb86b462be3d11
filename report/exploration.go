package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/report/internal/history"
)

const otherStacks, otherSites = "(lighter stacks)", "(other sites)"

func init() {
	explored.Prepare = func(options any) { options.(*Options).explore = true }
	explored.Of = func(report any, mostStacks int) *explored.Report {
		r := report.(*Report)
		return r.explore(r.names, mostStacks, func(function string) string { return function })
	}
	explored.OfBoth = func(before, after any, mostStacks int) [2]*explored.Report {
		return exploreBoth(before.(*Report), after.(*Report), mostStacks)
	}
}

func exploreBoth(before, after *Report, mostStacks int) (both [2]*explored.Report) {
	reports := [2]*Report{before, after}
	for side, r := range reports {
		other := reports[1-side]
		both[side] = r.explore(r.names.WithWrappersOf(other.names), mostStacks, func(function string) string {
			return matchingName(function, r.outcome.Catalog, other.outcome.Catalog)
		})
	}
	return both
}

type explorer struct {
	*explored.Report
	names  *symbols.Table
	rename func(string) string

	places  map[symbols.Step]int
	nodes   map[[2]int]int
	stacks  map[int]int // by node
	sites   map[string]int
	stackOf map[trace.StackID]int
}

func (r *Report) explore(names *symbols.Table, mostStacks int, rename func(string) string) *explored.Report {
	x := &explorer{&explored.Report{Stacks: []explored.Stack{}}, names, rename, map[symbols.Step]int{}, map[[2]int]int{}, map[int]int{}, map[string]int{}, map[trace.StackID]int{}}
	values := r.measure(x.Report)
	for rank, id := range heaviestFirst(values) {
		x.add(id, values[id], rank < mostStacks, len(x.Sites) < mostStacks/4)
	}
	for _, s := range r.samples {
		x.Sites[x.Stacks[x.stackOf[s.Stack]].Site].Sizes[s.Bucket] += s.Allocs + s.Reallocs
	}
	x.addLifetimes(r.lifetimes)
	x.addLeaks(r)
	if i := slices.IndexFunc(r.Processes, func(p ProcessUsage) bool { return p.Described }); i >= 0 && !r.summed && r.options.explore {
		x.addHistory(r.Processes[i].history)
	}
	return x.Report
}

// measure names the measures, and returns each stack's.
func (r *Report) measure(e *explored.Report) map[trace.StackID][]uint64 {
	types := sampleTypes[:r.typeCount()]
	for _, t := range types {
		e.Measures = append(e.Measures, t.name)
	}
	e.Measures = append(e.Measures, "calls")
	if r.Lost != nil {
		e.Measures = append(e.Measures, "lost_space")
	}
	values := map[trace.StackID][]uint64{}
	for _, s := range r.samples {
		if values[s.Stack] == nil {
			values[s.Stack] = make([]uint64, len(e.Measures))
			if r.Lost != nil {
				values[s.Stack][len(types)+1] = r.lostByStack[s.Stack]
			}
		}
		for i, t := range types {
			values[s.Stack][i] += t.value(&s.Usage)
		}
		values[s.Stack][len(types)] += s.Allocs + s.Reallocs
	}
	return values
}

// heaviestFirst goes by each stack's largest share of any total.
func heaviestFirst(values map[trace.StackID][]uint64) []trace.StackID {
	var totals []uint64
	for _, own := range values {
		totals = sumOf(totals, own)
	}
	ids := slices.Collect(maps.Keys(values))
	shares := make([]float64, slices.Max(append(ids, 0))+1)
	for id, own := range values {
		for i, value := range own {
			shares[id] = max(shares[id], float64(value)/float64(max(totals[i], 1)))
		}
	}
	slices.SortFunc(ids, func(a, b trace.StackID) int { return cmp.Or(cmp.Compare(shares[b], shares[a]), cmp.Compare(a, b)) })
	return ids
}

func sumOf(sum, more []uint64) []uint64 {
	if sum == nil {
		return slices.Clone(more)
	}
	for i, value := range more {
		sum[i] += value
	}
	return sum
}

func madeUp(function string) symbols.Step {
	return symbols.Step{Frame: symbols.Frame{Function: function}}
}

func (x *explorer) add(id trace.StackID, values []uint64, keepsStack, hasRoomForSite bool) {
	steps, site := []symbols.Step{madeUp(noStack)}, 0
	if id != 0 && keepsStack {
		steps, site = x.names.Steps(id)
	} else if id != 0 {
		steps = []symbols.Step{{Frame: x.names.Site(id)}, madeUp(otherStacks)}
	}
	function := x.rename(steps[site].Function)
	if _, known := x.sites[function]; !known && !hasRoomForSite {
		steps, site, function = []symbols.Step{madeUp(otherSites)}, 0, otherSites
	}
	node := -1
	for _, step := range slices.Backward(steps) {
		pair := [2]int{node, x.place(step)}
		node = intern(x.nodes, &x.Nodes, pair, func() [2]int { return pair })
	}
	x.stackOf[id] = intern(x.stacks, &x.Stacks, node, func() explored.Stack {
		newSite := func() explored.Site {
			made := explored.Site{Place: x.place(steps[site]), Sizes: map[uint8]uint64{}}
			if id != 0 && function != otherSites && steps[site].Mangled == "" {
				frames, _ := x.names.FromSite(id)
				made.Under = symbols.NamedCaller(framesOf(frames))
			}
			return made
		}
		return explored.Stack{Node: node, Site: intern(x.sites, &x.Sites, function, newSite), Changes: []int64{}}
	})
	stack := &x.Stacks[x.stackOf[id]]
	stack.Values = sumOf(stack.Values, values)
}

// intern returns a key's index in a list, to which it adds an entry if the key is new.
func intern[Key comparable, Entry any](indexes map[Key]int, list *[]Entry, key Key, entry func() Entry) int {
	index, known := indexes[key]
	if !known {
		index = len(*list)
		indexes[key], *list = index, append(*list, entry())
	}
	return index
}

func (x *explorer) place(s symbols.Step) int {
	return intern(x.places, &x.Places, s, func() explored.Place {
		return explored.Place{Function: x.rename(s.Function), File: s.File, Line: s.Line, Module: s.Module,
			Language: symbols.LanguageOf(s.Frame), Incidental: s.Incidental}
	})
}

func (x *explorer) addLifetimes(byStack []lifetimes) {
	bySite := make([]lifetimes, len(x.Sites))
	for id, stack := range x.stackOf {
		if int(id) < len(byStack) {
			bySite[x.Stacks[stack].Site].add(byStack[id])
		}
	}
	for site, counts := range bySite {
		for decade, count := range counts {
			x.Sites[site].Lifetimes[decade] = count.Whole()
		}
	}
}

func (x *explorer) addLeaks(r *Report) {
	site := func(function string) *explored.Site {
		if i, known := x.sites[function]; known {
			return &x.Sites[i]
		}
		return &explored.Site{}
	}
	if r.Lost != nil {
		for _, fate := range slices.Concat(r.Lost.Sites, r.Lost.ReachableSites) {
			site(fate.Function).HeldBy = fate.HeldBy
		}
	}
	for _, g := range r.Growth {
		s := site(g.Function)
		s.BytesPerHour = g.BytesPerHour
		if g.HeldBy != nil {
			s.HeldBy = g.HeldBy
		}
	}
}

func (x *explorer) addHistory(h *history.History) {
	if h == nil || len(h.Spans) < 2 {
		return
	}
	x.Start, x.SpanWidth, x.Spans = h.Start, h.Width, len(h.Spans)
	round := rounder{}
	for i, span := range h.Spans {
		for _, c := range span.Changes {
			changes := &x.Stacks[x.stackOf[c.Stack]].Changes
			if n := len(*changes); n == 0 || (*changes)[n-4] != int64(i) {
				*changes = append(*changes, int64(i), 0, 0, 0)
			}
			latest := (*changes)[len(*changes)-4:]
			latest[1], latest[2], latest[3] = latest[1]+c.Live, latest[2]+int64(round.whole(c.Calls, c.Stack, "calls")), latest[3]+int64(c.Allocated)
		}
	}
}
