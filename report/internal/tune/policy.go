package tune

import (
	"math"
	"slices"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// A Policy is a grower rule and its figures. report.Policy says what each means.
type Policy struct {
	Rule core.Grower
	Counts
	Resident, PageTables, WithHugePages uint64
	PeakTargetSlots, TargetCapacity     uint64
	Headroom                            float64

	Current, Frontier bool
}

// Counts are the figures that add up over a policy's pools, and over traces.
type Counts struct {
	Moved, Copied, Promotions, Hits, Unpaid uint64
	SlabOverflows, ClassOverflows, Failed   uint64
}

func (c *Counts) add(more Counts) {
	c.Moved += more.Moved
	c.Copied += more.Copied
	c.Promotions += more.Promotions
	c.Hits += more.Hits
	c.Unpaid += more.Unpaid
	c.SlabOverflows += more.SlabOverflows
	c.ClassOverflows += more.ClassOverflows
	c.Failed += more.Failed
}

const mostHeadroom = 1e6

// Target returns the largest slot that the policy promotes to, or zero with the rule off.
func (p Policy) Target() uint64 {
	if len(p.Rule.Targets) == 0 {
		return 0
	}
	return slices.Max(p.Rule.Targets)
}

func (p Policy) sameRule(other Policy) bool {
	return p.Rule.Threshold == other.Rule.Threshold && slices.Equal(p.Rule.Targets, other.Rule.Targets)
}

func (p *Policy) addFootprint(f *accounts.Footprint) {
	p.Resident += f.Resident()
	p.PageTables += f.PageTables()
	p.WithHugePages += f.WithHugePages()
}

// addPeaks takes each class's peak. They may come at different times, so their sum errs on the safe side.
func (p *Policy) addPeaks(layout core.Layout, peaks *[core.MaxClass + 1]uint64) {
	var orLarger uint64
	for class := core.MaxClass; class >= core.MinClass; class-- {
		orLarger += peaks[class]
		if orLarger > 0 {
			tenths := math.Floor(10 * float64(accounts.CapacityFrom(layout, class)) / float64(orLarger))
			p.Headroom = min(p.Headroom, tenths/10)
		}
	}
	if p.Target() > 0 {
		class := core.Class(p.Target(), 1)
		p.PeakTargetSlots, p.TargetCapacity = max(p.PeakTargetSlots, peaks[class]), accounts.Capacity(layout, class)
	}
}

// The cost model, which docs/tuning.md explains.
const (
	moveNs       = 30
	bytesPerNs   = 10
	bytesPerPage = 4096
	pageNs       = 2000
)

func copyCost(moves, bytes uint64) uint64 { return moves*moveNs + bytes/bytesPerNs }

func (p Policy) memory() uint64 { return p.Resident + p.PageTables }

// Cost returns the nanoseconds that the model gives to its moves and its page faults.
func (p Policy) Cost() uint64 { return copyCost(p.Moved, p.Copied) + p.memory()/bytesPerPage*pageNs }

// drawbacks lists what a policy is judged on; less is better.
func (p Policy) drawbacks() [9]uint64 {
	return [...]uint64{p.Failed, p.ClassOverflows, p.Moved, p.Copied, p.Unpaid,
		p.Resident, p.PageTables, p.WithHugePages, uint64(10*mostHeadroom - 10*p.Headroom)}
}

// beatenBy says whether another policy is as good on every count, and better on one.
func (p Policy) beatenBy(other Policy) bool {
	ours, theirs := p.drawbacks(), other.drawbacks()
	for i := range ours {
		if theirs[i] > ours[i] {
			return false
		}
	}
	return ours != theirs
}
