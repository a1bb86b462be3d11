// Package tune sweeps grower policies over traces, in one pass over each, and recommends one.
package tune

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
)

// A Tuner gathers each policy's figures over the traces that it is given.
type Tuner struct {
	rules    core.Config
	releases releases
	pageSize uint64
	policies []Policy // the first is the rule off
	current  int
	steps    uint64
	sites    map[string]*growthSite // by function
}

// New takes valid rules that have a Grower, which is the policy in use today. Each ladder is the
// targets of one more policy to try.
func New(rules core.Config, pageSize uint64, ladders [][]uint64) (*Tuner, error) {
	t := &Tuner{rules: rules, pageSize: pageSize, sites: map[string]*growthSite{}}
	t.include(core.Grower{})
	for threshold := uint64(1 << 10); threshold <= 1<<20; threshold *= 2 {
		for target := max(8<<10, 4*threshold); target <= 256<<20; target *= 2 {
			t.include(core.Grower{Threshold: threshold, Targets: []uint64{target}})
		}
	}
	t.current = t.include(*rules.Grower)
	t.policies[t.current].Current = true
	for _, targets := range ladders {
		ladder := core.Grower{Threshold: cmp.Or(rules.Grower.Threshold, pageSize/2), Targets: targets}
		if _, err := core.NewModel(core.Config{Grower: &ladder}); err != nil {
			return nil, err
		}
		t.include(ladder)
	}
	if excess := len(t.policies) - maxPolicies; excess > 0 {
		return nil, fmt.Errorf("a sweep has room for %d ladders", len(ladders)-excess)
	}
	return t, nil
}

// include adds a policy unless it is there, and returns its index.
func (t *Tuner) include(rule core.Grower) int {
	p := Policy{Rule: core.Grower{Targets: append([]uint64{}, rule.Targets...)}, Headroom: mostHeadroom}
	if len(rule.Targets) > 0 {
		p.Rule.Threshold = rule.Threshold
	}
	if i := slices.IndexFunc(t.policies, p.sameRule); i >= 0 {
		return i
	}
	t.policies = append(t.policies, p)
	return len(t.policies) - 1
}

// Add sweeps each chosen process of a trace, and returns its number of growth steps: the reallocs that some policy
// treats differently from another. namer is called once the trace has been read.
func (t *Tuner) Add(source *blocks.Source, namer func(*blocks.Outcome) Namer) (steps uint64, err error) {
	sweeps := map[trace.ProcessID]*sweep{}
	releaseSweeps := map[trace.ProcessID]*releaseSweep{}
	policies, sums := slices.Clone(t.policies), t.releases // so that a trace which fails adds nothing
	var growths []map[trace.StackID]*growthHistogram
	outcome, err := source.Whole(source.Takes, func(part blocks.Part) error {
		s := sweeps[part.Process]
		if s == nil {
			s = newSweep(t.rules.Layout, t.pageSize, policies, t.current)
			sweeps[part.Process], releaseSweeps[part.Process] = s, newReleaseSweep(t.rules, t.pageSize, source.HasTimes())
		}
		var working sync.WaitGroup
		r := releaseSweeps[part.Process]
		working.Go(func() { r.add(part.Ops) })
		s.add(part.Ops)
		working.Wait()
		if part.Last {
			s.finish(policies)
			r.finish(&sums)
			delete(releaseSweeps, part.Process)
			steps, growths = steps+s.steps, append(growths, s.growths)
			delete(sweeps, part.Process)
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	t.policies, t.releases, t.steps = policies, sums, t.steps+steps
	name := namer(outcome)
	for _, g := range growths {
		t.addSites(g, name)
	}
	return steps, nil
}
