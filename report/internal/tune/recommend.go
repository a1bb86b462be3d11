package tune

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/internal/units"
)

// The rules for a recommendation, which docs/tuning.md explains.
const (
	fewestSteps = 20
	memorySlack = 8 << 20 // a policy may take this much more than the leanest, and a quarter more
	worthwhile  = 0.02    // of today's cost
	nearEnough  = 0.01    // of the best cost
)

// A Result judges the policies.
type Result struct {
	Policies             []Policy
	Current, Recommended Policy
	Reason               string
	Reservations         []Reservation // from the one that saves most
	Steps                uint64
	Warnings             []string

	Releases      []Release
	ReleaseFrom   uint64
	ReleaseReason string

	headroom float64
}

// Result judges the policies on the traces added so far. A policy must survive headroom times the load.
func (t *Tuner) Result(headroom float64) *Result {
	r := judge(t.policies, t.current, t.steps, headroom)
	r.Reservations = t.reservations(r.eligible())
	r.Releases, r.ReleaseFrom, r.ReleaseReason = t.releases.judge(r.Current.Cost())
	return r
}

func judge(policies []Policy, current int, steps uint64, headroom float64) *Result {
	r := &Result{Policies: slices.Clone(policies), Steps: steps, headroom: headroom}
	for i := range r.Policies {
		r.Policies[i].Frontier = !slices.ContainsFunc(policies, policies[i].beatenBy)
	}
	r.Current = r.Policies[current]
	var why string
	r.Recommended, why = r.choose()
	r.Reason = advice(r.Recommended) + ": " + why + "."
	r.Warnings = r.doubts()
	return r
}

func least[T cmp.Ordered](policies []Policy, figure func(Policy) T) T {
	return figure(slices.MinFunc(policies, func(a, b Policy) int { return cmp.Compare(figure(a), figure(b)) }))
}

// eligible narrows the policies by each condition in turn, so that some always remain.
func (r *Result) eligible() []Policy {
	left := slices.Clone(r.Policies)
	fewest := least(left, func(p Policy) uint64 { return p.Failed })
	left = slices.DeleteFunc(left, func(p Policy) bool { return p.Failed > fewest })
	roomiest := slices.MaxFunc(left, func(a, b Policy) int { return cmp.Compare(a.Headroom, b.Headroom) })
	left = slices.DeleteFunc(left, func(p Policy) bool { return p.Headroom < min(r.headroom, roomiest.Headroom) })
	leanest := least(left, Policy.memory)
	return slices.DeleteFunc(left, func(p Policy) bool { return p.memory() > leanest+leanest/4+memorySlack })
}

// cheapest takes, of those that cost about the least, the simplest, and then the smallest change.
func (r *Result) cheapest() Policy {
	left := slices.DeleteFunc(r.eligible(), func(p Policy) bool { return !p.Frontier })
	limit := float64(least(left, Policy.Cost)) * (1 + nearEnough)
	left = slices.DeleteFunc(left, func(p Policy) bool { return float64(p.Cost()) > limit })
	change := func(p Policy) uint64 {
		return max(p.Rule.Threshold, r.Current.Rule.Threshold) - min(p.Rule.Threshold, r.Current.Rule.Threshold)
	}
	return slices.MinFunc(left, func(a, b Policy) int {
		return cmp.Or(len(a.Rule.Targets)-len(b.Rule.Targets), cmp.Compare(change(a), change(b)), cmp.Compare(a.Target(), b.Target()))
	})
}

func (r *Result) choose() (_ Policy, why string) {
	today, best := r.Current, r.cheapest()
	switch {
	case r.Steps < fewestSteps && today.Failed == best.Failed:
		return today, fmt.Sprintf("there are too few growers to tell policies apart (%s past 1 KiB, where %d are needed)",
			units.Plural(r.Steps, "growth step"), fewestSteps)
	case slices.ContainsFunc(r.eligible(), today.sameRule) && float64(best.Cost()) > float64(today.Cost())*(1-worthwhile):
		return today, fmt.Sprintf("no policy that is safe at %g times this load saves %.0f%% of its cost", r.headroom, 100*worthwhile)
	case today.Failed > best.Failed:
		return best, fmt.Sprintf("today's rule refuses %s, and this refuses %s", units.Plural(today.Failed, "request"), units.Count(best.Failed))
	case today.Headroom < min(r.headroom, best.Headroom):
		return best, fmt.Sprintf("today's rule runs out of slots at %g times this load, and this lasts to %s times",
			today.Headroom, units.Count(uint64(best.Headroom)))
	}
	return best, fmt.Sprintf("it copies %s instead of %s, in %s of memory instead of %s",
		units.Bytes(best.Copied), units.Bytes(today.Copied), units.Bytes(best.memory()), units.Bytes(today.memory()))
}

func advice(p Policy) string {
	threshold, targets := units.Bytes(p.Rule.Threshold), units.Sizes(p.Rule.Targets, ", ")
	switch {
	case p.Current && p.Target() == 0:
		return "Keep the grower rule off"
	case p.Current:
		return fmt.Sprintf("Keep today's rule (above %s, to %s)", threshold, targets)
	case p.Target() == 0:
		return "Turn the grower rule off"
	}
	return fmt.Sprintf("Promote growers above %s to %s", threshold, targets)
}

func (r *Result) doubts() (warnings []string) {
	chosen, off := r.Recommended, r.Policies[0]
	if chosen.WithHugePages > 2*off.WithHugePages+memorySlack {
		warnings = append(warnings, fmt.Sprintf("where transparent huge pages are always on, the recommended policy takes %s, "+
			"against %s with the rule off; set them to madvise, or turn the rule off", units.Bytes(chosen.WithHugePages), units.Bytes(off.WithHugePages)))
	}
	if chosen.Failed > 0 {
		warnings = append(warnings, fmt.Sprintf("every policy refuses at least %s; `heaptape report` shows the first", units.Plural(chosen.Failed, "request")))
	} else if chosen.Headroom < r.headroom {
		warnings = append(warnings, fmt.Sprintf("no policy survives %g times this load; the most is %g", r.headroom, chosen.Headroom))
	}
	return warnings
}
