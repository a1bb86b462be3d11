package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/internal/units"
)

// The cost model, which docs/tuning.md explains.
const (
	moveNs       = 30
	bytesPerNs   = 10
	bytesPerPage = 4096
	pageNs       = 2000

	fewestSteps  = 20
	memorySlack  = 8 << 20 // and a quarter, above the leanest policy
	worthwhile   = 0.02    // of today's cost
	nearEnough   = 0.01    // of the best cost
	coveredShare = 0.9     // of a site's blocks, by the size to reserve
)

func copyCost(moves, bytes uint64) uint64 { return moves*moveNs + bytes/bytesPerNs }

func (p *Policy) memory() uint64 { return p.ResidentBytes + p.PageTableBytes }

// counts lists what a policy is judged on; less is better.
func (p *Policy) counts() [9]uint64 {
	return [...]uint64{p.Failed, p.ClassOverflows, p.Moved, p.BytesCopied, p.UnpaidPromotions,
		p.ResidentBytes, p.PageTableBytes, p.HugePageBytes, uint64(1e7 - 10*p.Headroom)}
}

func (p *Policy) beatenBy(other Policy) bool {
	ours, theirs := p.counts(), other.counts()
	for i := range ours {
		if theirs[i] > ours[i] {
			return false
		}
	}
	return ours != theirs
}

// Result judges the policies on the traces added so far, of which there must be one.
func (t *Tuner) Result() *Tuning {
	tuning := &Tuning{Policies: slices.Clone(t.policies), Traces: len(t.steps), Headroom: t.options.Headroom, Warnings: slices.Clone(t.warnings)}
	for _, steps := range t.steps {
		tuning.GrowthSteps += steps
	}
	for i := range tuning.Policies {
		p := &tuning.Policies[i]
		p.CostNs = copyCost(p.Moved, p.BytesCopied) + p.memory()/bytesPerPage*pageNs
		p.Frontier = !slices.ContainsFunc(tuning.Policies, p.beatenBy)
	}
	tuning.Current = tuning.Policies[t.current]
	eligible := tuning.eligible()
	tuning.recommend(eligible)
	tuning.Reservations = t.reservations(tuning.Current, eligible)

	if r, off := tuning.Recommended, tuning.Policies[0]; r.HugePageBytes > 2*off.HugePageBytes+memorySlack {
		tuning.Warnings = append(tuning.Warnings, fmt.Sprintf("where transparent huge pages are always on, the recommended policy takes %s, "+
			"against %s with the rule off; set them to madvise, or turn the rule off", units.Bytes(r.HugePageBytes), units.Bytes(off.HugePageBytes)))
	}
	if r := tuning.Recommended; r.Failed > 0 {
		tuning.Warnings = append(tuning.Warnings, fmt.Sprintf("every policy refuses at least %s; `heaptape report` shows the first", units.Plural(r.Failed, "request")))
	} else if r.Headroom < tuning.Headroom {
		tuning.Warnings = append(tuning.Warnings, fmt.Sprintf("no policy survives %g times this load; the most is %g", tuning.Headroom, r.Headroom))
	}
	return tuning
}

// eligible narrows the policies by each condition in turn, so that some always remain.
func (t *Tuning) eligible() []Policy {
	left := slices.Clone(t.Policies)
	fewest := slices.MinFunc(left, func(a, b Policy) int { return cmp.Compare(a.Failed, b.Failed) }).Failed
	left = slices.DeleteFunc(left, func(p Policy) bool { return p.Failed > fewest })
	most := slices.MaxFunc(left, func(a, b Policy) int { return cmp.Compare(a.Headroom, b.Headroom) }).Headroom
	left = slices.DeleteFunc(left, func(p Policy) bool { return p.Headroom < min(t.Headroom, most) })
	leanest := slices.MinFunc(left, func(a, b Policy) int { return cmp.Compare(a.memory(), b.memory()) })
	return slices.DeleteFunc(left, func(p Policy) bool { return p.memory() > leanest.memory()+leanest.memory()/4+memorySlack })
}

func (t *Tuning) recommend(eligible []Policy) {
	today := t.Current
	allowed := slices.ContainsFunc(eligible, today.sameRule)
	eligible = slices.DeleteFunc(slices.Clone(eligible), func(p Policy) bool { return !p.Frontier })
	least := slices.MinFunc(eligible, func(a, b Policy) int { return cmp.Compare(a.CostNs, b.CostNs) }).CostNs
	// Of those that cost about the same, take the simplest, and then the smallest change.
	distance := func(p Policy) uint64 {
		return max(p.ThresholdBytes, today.ThresholdBytes) - min(p.ThresholdBytes, today.ThresholdBytes)
	}
	best := slices.MinFunc(slices.DeleteFunc(eligible, func(p Policy) bool { return float64(p.CostNs) > float64(least)*(1+nearEnough) }),
		func(a, b Policy) int {
			return cmp.Or(len(a.TargetsBytes)-len(b.TargetsBytes), cmp.Compare(distance(a), distance(b)), cmp.Compare(a.TargetBytes, b.TargetBytes))
		})

	var why string
	switch {
	case t.GrowthSteps < fewestSteps && today.Failed == best.Failed:
		best, why = today, fmt.Sprintf("there are too few growers to tell policies apart (%s past 1 KiB, where %d are needed)",
			units.Plural(t.GrowthSteps, "growth step"), fewestSteps)
	case allowed && float64(best.CostNs) > float64(today.CostNs)*(1-worthwhile):
		best, why = today, fmt.Sprintf("no policy that is safe at %g times this load saves %.0f%% of its cost", t.Headroom, 100*worthwhile)
	case today.Failed > best.Failed:
		why = fmt.Sprintf("today's rule refuses %s, and this refuses %s", units.Plural(today.Failed, "request"), units.Count(best.Failed))
	case today.Headroom < min(t.Headroom, best.Headroom):
		why = fmt.Sprintf("today's rule runs out of slots at %g times this load, and this lasts to %s times", today.Headroom, units.Count(uint64(best.Headroom)))
	default:
		why = fmt.Sprintf("it copies %s instead of %s, in %s of memory instead of %s",
			units.Bytes(best.BytesCopied), units.Bytes(today.BytesCopied), units.Bytes(best.memory()), units.Bytes(today.memory()))
	}
	advice := "Turn the grower rule off"
	if targets := units.Sizes(best.TargetsBytes, ", "); best.Current && best.TargetBytes == 0 {
		advice = "Keep the grower rule off"
	} else if best.Current {
		advice = fmt.Sprintf("Keep today's rule (above %s, to %s)", units.Bytes(best.ThresholdBytes), targets)
	} else if best.TargetBytes > 0 {
		advice = fmt.Sprintf("Promote growers above %s to %s", units.Bytes(best.ThresholdBytes), targets)
	}
	t.Recommended, t.Reason = best, advice+": "+why+"."
}

// reservations lists the sites whose own moves cost more than any eligible policy would save in all.
func (t *Tuner) reservations(today Policy, eligible []Policy) []Reservation {
	cost, bar := copyCost(today.Moved, today.BytesCopied), uint64(0)
	for _, p := range eligible {
		bar = max(bar, cost-min(cost, copyCost(p.Moved, p.BytesCopied)))
	}
	list := []Reservation{}
	for _, function := range slices.Sorted(maps.Keys(t.sites)) {
		site := t.sites[function]
		r := Reservation{Function: function, Stack: site.stack}
		for _, bucket := range site.growthHistogram {
			r.Blocks += bucket.blocks
		}
		for _, bucket := range site.growthHistogram {
			if bucket.blocks > 0 && float64(r.Covered) < coveredShare*float64(r.Blocks) {
				r.ReserveBytes, r.Covered, r.MovesSaved, r.BytesSaved = bucket.largest, r.Covered+bucket.blocks, r.MovesSaved+bucket.moves, r.BytesSaved+bucket.copied
			}
		}
		if saved := copyCost(r.MovesSaved, r.BytesSaved); saved > bar && saved > cost/100 && r.MovesSaved >= fewestSteps && function != noStack {
			list = append(list, r)
		}
	}
	slices.SortStableFunc(list, func(a, b Reservation) int {
		return cmp.Compare(copyCost(b.MovesSaved, b.BytesSaved), copyCost(a.MovesSaved, a.BytesSaved))
	})
	return list[:min(len(list), cmp.Or(t.options.Top, 10))]
}
