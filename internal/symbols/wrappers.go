package symbols

import (
	"cmp"
	"maps"
	"regexp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/sizes"
)

// No list of names holds every wrapper of malloc, and a stripped program has no names. So a
// function also counts as a wrapper if many callers reach it, and the size that it asks for depends
// on which of them did. One that asks for its own size, or for the same mix whoever calls, is the
// owner of its blocks however many callers it has.

const (
	manyCallers   = 4
	hintedCallers = 3    // are enough if the name speaks of allocating
	fewestSizes   = 3    // that the callers must differ by
	sizeStep      = 0.15 // in doublings: typical sizes nearer than a tenth are one size
	callersShare  = 0.4  // of the variance in size that the caller must account for
	mostLayers    = 4    // of wrappers around wrappers
)

// hint matches the names of functions that may be the inner part of a wrapper.
var hint = regexp.MustCompile(`(?i)alloc[^:]*$`)

// A Wrapper is a function that the trace shows to be plumbing.
type Wrapper struct {
	Function string
	Callers  int    // the functions that it was seen to serve
	Calls    uint64 // that went through it
}

// A point is a call in the source or, with no line to go by, in the code.
type point struct {
	function functionID
	line     int32
	location trace.LocationID
}

// A route is a call site's call, and the calls that led to it. A wrapper may be in layers, so that
// only its outer function has many callers.
type route struct {
	call    point
	callers [3]point // from the nearest; zero where there is none
}

// A suspect is a function that is the call site of some stacks.
type suspect struct {
	function string
	nameless bool
	stacks   []trace.StackID
	asked    map[route]*sizes.Spread // many stacks differ only further out
}

// FindWrappers adds to the plumbing the wrappers that a trace's sizes show.
func (t *Table) FindWrappers(asked sizes.ByStack) {
	var pending []trace.StackID
	for id := range asked {
		if asked[id].Count > 0 {
			pending = append(pending, trace.StackID(id))
		}
	}
	t.wrappers, t.isWrapper = map[string]Wrapper{}, nil
	suspects := map[functionID]*suspect{}
	for range mostLayers {
		grown := map[functionID]bool{}
		for _, id := range pending {
			site := t.findSite(id)
			if site.role != own && site.role != nameless {
				continue
			}
			s := suspects[site.function]
			if s == nil {
				s = &suspect{function: site.Function, nameless: site.role == nameless, asked: map[route]*sizes.Spread{}}
				suspects[site.function] = s
			}
			s.add(id, t.routeFrom(site), asked[id])
			grown[site.function] = true
		}
		// All are judged before any is skipped, so that the order does not matter.
		var found []Wrapper
		pending = nil
		for function := range grown {
			if wrapper, is := t.judge(suspects[function]); is {
				found, pending = append(found, wrapper), append(pending, suspects[function].stacks...)
			}
		}
		for _, wrapper := range found {
			t.addWrapper(wrapper)
		}
		slices.Sort(pending)
	}
}

func (s *suspect) add(id trace.StackID, r route, asked sizes.Spread) {
	total := s.asked[r]
	if total == nil {
		total = &sizes.Spread{}
		s.asked[r] = total
	}
	total.Add(asked)
	s.stacks = append(s.stacks, id)
}

func (t *Table) addWrapper(w Wrapper) {
	id := t.functionID(w.Function)
	t.isWrapper = dense.Reach(t.isWrapper, int(id))
	t.wrappers[w.Function], t.isWrapper[id] = w, true
}

// judge takes each of a function's calls by itself, since one that chooses among several fixed
// sizes is no wrapper. Most of the function's callers must come for calls that are.
func (t *Table) judge(s *suspect) (wrapper Wrapper, is bool) {
	needed, deepest := manyCallers, 1
	if hinted := !s.nameless && hint.MatchString(s.function); hinted {
		needed, deepest = hintedCallers, len(route{}.callers)
	} else if s.nameless {
		deepest = 2
	}
	if len(s.asked) < needed || t.neverSkips(s.function) {
		return Wrapper{}, false
	}
	wrapper.Function = s.function
	for _, asked := range s.asked {
		wrapper.Calls += uint64(asked.Count)
	}
	for depth := 1; depth <= deepest; depth++ {
		byCall := map[point]callers{}
		for r, asked := range s.asked {
			if r.callers[0] == (point{}) {
				continue
			}
			clear(r.callers[depth:])
			if byCall[r.call] == nil {
				byCall[r.call] = callers{}
			}
			total := byCall[r.call][r.callers]
			total.Add(*asked)
			byCall[r.call][r.callers] = total
		}
		served, others, judged := 0, 0, false
		for _, c := range byCall {
			count := c.functions()
			judged = judged || count >= needed
			if count >= needed && c.chooseTheSize() {
				served += count
			} else {
				others += count
			}
		}
		if judged {
			wrapper.Callers = served
			return wrapper, served > others
		}
	}
	return Wrapper{}, false
}

// routeFrom leaves out plumbing, recursion, and code that was made at run time, which would be no better a site.
func (t *Table) routeFrom(site stackFrame) (r route) {
	known, previous := 0, site.function
	for f := range t.framesOf(site.stack) {
		at := point{f.function, int32(f.Line), 0}
		if f.Line == 0 {
			at.location = t.catalog.Stack(f.stack).Location
		}
		switch {
		case f.depth == site.inlined:
			r.call = at
		case f.depth < site.inlined, f.role == plumbing, f.function == previous:
		case f.isGenerated(), known == len(r.callers):
			return r
		default:
			r.callers[known], previous = at, f.function
			known++
		}
	}
	return r
}

// callers holds the sizes that one call asked for, by the way that it was reached.
type callers map[[3]point]sizes.Spread

// functions counts the ways that differ by more than their lines.
func (c callers) functions() int {
	distinct := map[[3]functionID]bool{}
	for way := range c {
		distinct[[3]functionID{way[0].function, way[1].function, way[2].function}] = true
	}
	return len(distinct)
}

// chooseTheSize compares the variance between the callers with that within each. Callers weigh
// alike, or one busy caller would hide the rest.
func (c callers) chooseTheSize() bool {
	var means []float64
	var between sizes.Spread
	var within, repeaters, uncertainty float64
	for _, s := range c {
		means = append(means, s.Mean())
		between.Add(sizes.Spread{Count: 1, Sum: s.Mean(), Squares: s.Mean() * s.Mean()})
		uncertainty += 1 / s.Count / float64(len(c))
		if s.Count > 1 {
			within, repeaters = within+s.Variance(), repeaters+1
		}
	}
	within /= max(repeaters, 1)
	explained := between.Variance() - within*uncertainty // chance alone would scatter the means by that
	return distinctSizes(means) >= fewestSizes && explained >= callersShare*(explained+within)
}

func distinctSizes(means []float64) (count int) {
	slices.Sort(means)
	var last float64
	for _, mean := range means {
		if count == 0 || mean-last >= sizeStep {
			count, last = count+1, mean
		}
	}
	return count
}

// Wrappers lists what FindWrappers found, from the busiest.
func (t *Table) Wrappers() []Wrapper {
	return slices.SortedFunc(maps.Values(t.wrappers), func(a, b Wrapper) int {
		return cmp.Or(cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Function, b.Function))
	})
}

// WithWrappersOf returns a table that also skips the wrappers of another, so that two traces' sites compare.
func (t *Table) WithWrappersOf(other *Table) *Table {
	both := *t
	both.wrappers, both.isWrapper = map[string]Wrapper{}, nil
	for _, w := range slices.Concat(other.Wrappers(), t.Wrappers()) {
		both.addWrapper(w)
	}
	return &both
}
