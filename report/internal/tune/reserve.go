package tune

import (
	"cmp"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
)

// This file finds the call sites that would gain more by reserving their capacity up front than
// any policy would gain for the whole program.

// A Namer returns a stack from its call site outwards.
type Namer func(trace.StackID) []symbols.Frame

// grown describes some blocks that grew, under the current policy.
type grown struct{ blocks, largest, moves, copied uint64 }

func (g *grown) add(more grown) {
	*g = grown{g.blocks + more.blocks, max(g.largest, more.largest), g.moves + more.moves, g.copied + more.copied}
}

// A growthHistogram has blocks by the class that they ended in.
type growthHistogram [65]grown

func (h *growthHistogram) total() (sum grown) {
	for _, g := range h {
		sum.add(g)
	}
	return sum
}

type growthSite struct {
	histogram growthHistogram
	stack     []symbols.Frame // the one with the most moves
	mostMoves uint64
}

func (t *Tuner) addSites(growths map[trace.StackID]*growthHistogram, name Namer) {
	for _, id := range slices.Sorted(maps.Keys(growths)) {
		if id == 0 {
			continue
		}
		stack := name(id)
		site := t.sites[stack[0].Function]
		if site == nil {
			site = &growthSite{}
			t.sites[stack[0].Function] = site
		}
		for class, more := range growths[id] {
			site.histogram[class].add(more)
		}
		if moves := growths[id].total().moves; moves > site.mostMoves {
			site.mostMoves, site.stack = moves, stack
		}
	}
}

// A Reservation is the advice for one call site. report.Reservation says what each field means.
type Reservation struct {
	Stack                  []symbols.Frame
	Size, Blocks, Covered  uint64
	MovesSaved, BytesSaved uint64
}

func (r Reservation) saving() uint64 { return copyCost(r.MovesSaved, r.BytesSaved) }

// coveredShare is how many of a site's blocks the size to reserve must hold.
const coveredShare = 0.9

func (s *growthSite) reservation() Reservation {
	var covered grown
	all := s.histogram.total()
	for _, g := range s.histogram {
		if float64(covered.blocks) < coveredShare*float64(all.blocks) {
			covered.add(g)
		}
	}
	return Reservation{s.stack, covered.largest, all.blocks, covered.blocks, covered.moves, covered.copied}
}

// reservations lists the sites whose own moves cost more than any eligible policy would save in all.
func (t *Tuner) reservations(eligible []Policy) (list []Reservation) {
	today := t.policies[t.current]
	cost, bestSaving := copyCost(today.Moved, today.Copied), uint64(0)
	for _, p := range eligible {
		bestSaving = max(bestSaving, cost-min(cost, copyCost(p.Moved, p.Copied)))
	}
	for _, function := range slices.Sorted(maps.Keys(t.sites)) {
		if r := t.sites[function].reservation(); r.saving() > max(bestSaving, cost/100) && r.MovesSaved >= fewestSteps {
			list = append(list, r)
		}
	}
	slices.SortStableFunc(list, func(a, b Reservation) int { return cmp.Compare(b.saving(), a.saving()) })
	return list
}
