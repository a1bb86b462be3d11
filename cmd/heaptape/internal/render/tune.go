package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
)

// Tuning lays out a sweep: the policies on the frontier, or all.
func Tuning(t *report.Tuning, all bool) *page.Page {
	p := &page.Page{}
	p.Heading("Recommendation")
	p.Say("%s", t.Reason)
	if len(t.Confirmation) == 2 {
		p.Say("%s", confirmation(t.Confirmation[0], t.Confirmation[1]))
	}
	p.Warnings(t.Warnings)

	shown, left := shownPolicies(t, all)
	p.Heading("What each policy gains")
	if !all {
		leftOut := ""
		if left > 0 {
			leftOut = fmt.Sprintf(" (%d more are equal to one here, or cost more)", left)
		}
		p.Say("Of %d policies swept over %s, these are today's and those that nothing beats on every count, the cheapest first%s. "+
			"--all shows every policy.", len(t.Policies), units.Plural(t.Traces, "trace"), leftOut)
	}
	gains := p.Table("Policy", ">Moves", ">Copied", ">Hits", ">Promoted", ">Unpaid", ">Model cost", "")
	p.Heading("What each policy costs")
	costs := p.Table("Policy", ">Target use", ">Overflows", ">Refused", ">Headroom", ">Resident", ">Tables", ">If huge")
	for _, policy := range shown {
		var marks []string
		if policy.Current {
			marks = append(marks, "today")
		}
		if sameRule(policy, t.Recommended) {
			marks = append(marks, "best")
		}
		name, use := policyName(policy), "-"
		if policy.TargetBytes > 0 {
			use = units.Percent(policy.PeakTargetSlots, policy.TargetCapacity)
		}
		gains.Row(name, units.Count(policy.Moved), units.Bytes(policy.BytesCopied), units.Count(policy.Hits), units.Count(policy.Promotions),
			units.Count(policy.UnpaidPromotions), units.Duration(time.Duration(policy.CostNs)), strings.Join(marks, ", "))
		costs.Row(name, use, units.Count(policy.ClassOverflows), units.Count(policy.Failed), units.Count(uint64(policy.Headroom))+"×",
			units.Bytes(policy.ResidentBytes), units.Bytes(policy.PageTableBytes), units.Bytes(policy.HugePageBytes))
	}

	p.Say("Headroom is how many times this load fits before a refusal. Tables are page tables, and the last column is what is resident " +
		"where transparent huge pages are always on.")
	if len(t.Reservations) > 0 {
		p.Heading("Where reserving capacity would save more than any policy")
		table := p.Table(">Reserve", ">Fits", ">Moves saved", ">Copying saved", "Call site")
		for _, r := range t.Reservations {
			table.Row(units.Bytes(r.ReserveBytes), fmt.Sprintf("%s of %s", units.Count(r.Covered), units.Count(r.Blocks)),
				units.Count(r.MovesSaved), units.Bytes(r.BytesSaved), frame(r.Stack[0]))
		}
	}
	release(p, t.Release)
	return p
}

func release(p *page.Page, r report.Release) {
	p.Heading("Giving pages back")
	p.Say("%s", r.Reason)
	if r.FromBytes == 0 {
		return
	}
	t := p.Table(">From", ">Peak", ">Mean", ">At the end", ">Slots freed", ">Refaults", ">Model cost", "")
	for _, size := range r.Sizes {
		name, mark := "never", ""
		if size.FromBytes > 0 {
			name = units.Bytes(size.FromBytes)
		}
		if size.FromBytes == r.FromBytes {
			mark = "best"
		}
		t.Row(name, units.Bytes(size.PeakBytes), units.Bytes(size.MeanBytes), units.Bytes(size.FinalBytes),
			units.Count(size.Calls), units.Count(size.Refaults), units.Duration(time.Duration(size.CostNs)), mark)
	}
	p.Say("To time it, replay with --allocator smalloc,smalloc:release_from=%s.", units.Compact(r.FromBytes))
}

func policyName(p report.Policy) string {
	if p.TargetBytes == 0 {
		return "off"
	}
	return fmt.Sprintf(">%s to %s", units.Compact(p.ThresholdBytes), units.Compact(p.TargetsBytes...))
}

func sameRule(a, b report.Policy) bool { return policyName(a) == policyName(b) }

// shownPolicies returns the rows, and how many policies of the frontier are left out.
func shownPolicies(t *report.Tuning, all bool) (shown []report.Policy, left int) {
	const mostRows = 12
	sorted := slices.SortedStableFunc(slices.Values(t.Policies), func(a, b report.Policy) int { return cmp.Compare(a.CostNs, b.CostNs) })
	for _, p := range sorted {
		repeats := slices.ContainsFunc(shown, func(q report.Policy) bool { return q.CostNs == p.CostNs && q.Promotions == p.Promotions })
		if all || p.Current || sameRule(p, t.Recommended) || len(p.TargetsBytes) != 1 || p.Frontier && !repeats && len(shown) < mostRows {
			shown = append(shown, p)
		} else if p.Frontier {
			left++
		}
	}
	return shown, left
}

func confirmation(today, best replay.Timing) string {
	if problem := cmp.Or(today.Error, best.Error); problem != "" {
		return "A timed replay could not confirm that: " + problem + "."
	}
	verdict := map[string]string{"tie": "The difference in time is inside the noise.", "fastest": "It is faster.", "slower": "It is slower."}[best.Verdict]
	if today.Failed > 0 {
		verdict = fmt.Sprintf("The times do not compare, as today's rule refused %s.", units.Plural(today.Failed, "request"))
	}
	figures := func(t replay.Timing) string {
		return fmt.Sprintf("%s ns a call (%s to %s) and %s with page tables", units.Short(t.NsPerOp), units.Short(t.NsPerOpMin), units.Short(t.NsPerOpMax),
			units.Bytes(t.PeakRSSBytes+t.PageTableBytes))
	}
	return fmt.Sprintf("On the real heap, over %s, it takes %s; today's rule takes %s. %s", units.Plural(best.Runs, "run"), figures(best), figures(today), verdict)
}
