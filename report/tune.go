package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/replay"
)

// TuneOptions adjusts a [Tuner]. Its Smalloc is the rule in use today.
type TuneOptions struct {
	Options
	Ladders  [][]uint64 // more policies to try, each with today's threshold and several targets
	Headroom float64    // how many times the recorded load a policy must survive; zero means 4
}

// A Tuning compares grower policies. docs/tuning.md gives the cost model.
type Tuning struct {
	Recommended  Policy        `json:"recommended"`
	Reason       string        `json:"reason"`
	Current      Policy        `json:"current"`
	Policies     []Policy      `json:"policies"`
	Reservations []Reservation `json:"reservations"`
	Traces       int           `json:"traces"`
	GrowthSteps  uint64        `json:"growth_steps"` // reallocs that some policy treats differently from another
	Headroom     float64       `json:"headroom"`
	Warnings     []string      `json:"warnings"`

	// Confirmation is a timed replay of the current and the recommended policy, in that order.
	Confirmation []replay.Timing `json:"confirmation,omitempty"`
}

// A Policy is a grower rule and its figures. Over several traces, counts and memory add up, and
// the peak and the headroom are the worst of any.
type Policy struct {
	ThresholdBytes uint64   `json:"threshold_bytes"`
	TargetBytes    uint64   `json:"target_bytes"` // the largest; zero with the rule off
	TargetsBytes   []uint64 `json:"targets_bytes"`
	Current        bool     `json:"current"`
	Frontier       bool     `json:"frontier"` // no other is as good on every count and better on one

	Moved            uint64 `json:"moved"`
	BytesCopied      uint64 `json:"bytes_copied"`
	Hits             uint64 `json:"hits"`
	Promotions       uint64 `json:"promotions"`
	UnpaidPromotions uint64 `json:"unpaid_promotions"`
	PeakTargetSlots  uint64 `json:"peak_target_slots"`
	TargetCapacity   uint64 `json:"target_capacity"`
	ClassOverflows   uint64 `json:"class_overflows"`
	Failed           uint64 `json:"failed"`
	ResidentBytes    uint64 `json:"resident_bytes"`
	PageTableBytes   uint64 `json:"page_table_bytes"`
	HugePageBytes    uint64 `json:"huge_page_bytes"`
	FillsASlab       bool   `json:"fills_a_slab"` // so ResidentBytes may be too low
	// Headroom is at least how many times the load fits before a refusal, up to a million.
	Headroom float64 `json:"headroom"`
	CostNs   uint64  `json:"cost_ns"`
}

// A Reservation is a call site that would do well to ask for its capacity up front.
type Reservation struct {
	Function     string  `json:"function"`
	Stack        []Frame `json:"stack"`
	ReserveBytes uint64  `json:"reserve_bytes"`
	Blocks       uint64  `json:"blocks"`         // that it grew
	Covered      uint64  `json:"covered_blocks"` // that would have fitted
	MovesSaved   uint64  `json:"moves_saved"`    // under the current policy
	BytesSaved   uint64  `json:"bytes_saved"`
}

func (p *Policy) grower() core.Grower {
	return core.Grower{Threshold: p.ThresholdBytes, Targets: p.TargetsBytes}
}

func (p *Policy) add(from *pool) {
	p.Moved += from.moved
	p.BytesCopied += from.copied
	p.Hits += from.hits
	p.Promotions += from.promotions
	p.UnpaidPromotions += from.unpaid
	p.ClassOverflows += from.classOverflows
	p.Failed += from.failed
	if p.FillsASlab = p.FillsASlab || from.slabOverflows > 0; from.halves == nil {
		p.ResidentBytes += from.footprint.resident()
		p.PageTableBytes += from.footprint.pageTables()
		p.HugePageBytes += from.footprint.withHugePages()
	}
}

// addPeaks takes each class's peak. They may come at different times, so their sum errs on the safe side.
func (p *Policy) addPeaks(layout core.Layout, peaks *[core.MaxClass + 1]uint64) {
	for class, orLarger := core.MaxClass, uint64(0); class >= core.MinClass; class-- {
		if orLarger += peaks[class]; orLarger > 0 {
			p.Headroom = min(p.Headroom, math.Floor(10*float64(capacityFrom(layout, class))/float64(orLarger))/10)
		}
	}
	if class := core.Class(p.TargetBytes, 1); p.TargetBytes > 0 {
		p.PeakTargetSlots, p.TargetCapacity = max(p.PeakTargetSlots, peaks[class]), capacity(layout, class)
	}
}

// A Tuner sweeps grower policies over one trace or many, in one pass over each.
type Tuner struct {
	options  TuneOptions
	pageSize uint64
	policies []Policy
	current  int
	sites    map[string]*growthSite
	steps    []uint64 // of each trace
	warnings []string
}

type growthSite struct {
	growthHistogram
	stack    []Frame
	heaviest uint64 // moves from that stack
}

// NewTuner returns a tuner that has seen no trace.
func NewTuner(options TuneOptions) (*Tuner, error) {
	t := &Tuner{options: options, sites: map[string]*growthSite{}, warnings: []string{}}
	var err error
	if t.options.Smalloc, t.pageSize, err = options.rules(); err != nil {
		return nil, err
	}
	if t.options.Headroom = cmp.Or(options.Headroom, 4); !(t.options.Headroom >= 1) {
		return nil, fmt.Errorf("the headroom must be at least 1, not %v", options.Headroom)
	}
	t.include(core.Grower{})
	for threshold := uint64(1 << 10); threshold <= 1<<20; threshold *= 2 {
		for target := max(8<<10, 4*threshold); target <= 256<<20; target *= 2 {
			t.include(core.Grower{Threshold: threshold, Targets: []uint64{target}})
		}
	}
	today := *t.options.Smalloc.Grower
	t.current = t.include(today)
	t.policies[t.current].Current = true
	for _, targets := range options.Ladders {
		ladder := core.Grower{Threshold: cmp.Or(today.Threshold, t.pageSize/2), Targets: targets}
		if _, err := core.NewModel(core.Config{Grower: &ladder}); err != nil {
			return nil, err
		}
		t.include(ladder)
	}
	if len(t.policies) > maxPolicies {
		return nil, fmt.Errorf("a sweep has room for %d ladders", len(options.Ladders)-(len(t.policies)-maxPolicies))
	}
	return t, nil
}

// include adds a policy unless it is there, and returns its index.
func (t *Tuner) include(g core.Grower) int {
	p := Policy{TargetsBytes: append([]uint64{}, g.Targets...), Headroom: 1e6}
	if len(g.Targets) > 0 {
		p.ThresholdBytes, p.TargetBytes = g.Threshold, slices.Max(g.Targets)
	}
	if i := slices.IndexFunc(t.policies, p.sameRule); i >= 0 {
		return i
	}
	t.policies = append(t.policies, p)
	return len(t.policies) - 1
}

func (p *Policy) sameRule(other Policy) bool {
	return p.ThresholdBytes == other.ThresholdBytes && slices.Equal(p.TargetsBytes, other.TargetsBytes)
}

// Add sweeps one trace. Its warnings start with the name, if that is not empty.
func (t *Tuner) Add(name string, file io.ReadSeeker) error {
	source, err := t.options.open(file)
	if err != nil {
		return err
	}
	var growers []core.Grower
	for i := range t.policies {
		growers = append(growers, t.policies[i].grower())
	}
	s := newSweep(t.options.Smalloc.Layout, t.pageSize, growers, t.current)
	outcome, err := source.Each(s.fold)
	if err != nil {
		return err
	}
	s.finish(t.policies)
	t.steps = append(t.steps, s.steps)
	for _, warning := range slices.Concat(outcome.Warnings, t.addSites(s, outcome)) {
		if name != "" {
			warning = name + ": " + warning
		}
		t.warnings = append(t.warnings, warning)
	}
	return nil
}

func (t *Tuner) addSites(s *sweep, outcome *blocks.Outcome) (warnings []string) {
	index := newSiteIndex(nil, t.options.symbols(outcome))
	for _, stack := range slices.Sorted(maps.Keys(s.growths)) {
		function := index.function(stack)
		if t.sites[function] == nil {
			t.sites[function] = &growthSite{}
		}
		site, moves := t.sites[function], uint64(0)
		for class, more := range s.growths[stack] {
			sum := &site.growthHistogram[class]
			sum.blocks, sum.largest, sum.moves, sum.copied = sum.blocks+more.blocks, max(sum.largest, more.largest), sum.moves+more.moves, sum.copied+more.copied
			moves += more.moves
		}
		if moves > site.heaviest {
			site.heaviest = moves
			site.stack, _ = index.stack(stack)
		}
	}
	return index.names.Warnings()
}

// Busiest returns the index, in the order added, of the trace with the most growth.
func (t *Tuner) Busiest() int { return slices.Index(t.steps, slices.Max(t.steps)) }

// Confirm times the current and the recommended policy on the real heap, on a trace that was added.
// It does nothing if they are the same. If the replay cannot be made, it adds a warning.
func (t *Tuner) Confirm(tuning *Tuning, file io.ReadSeeker, runs int) {
	if tuning.Recommended.Current {
		return
	}
	options := replay.Options{PID: t.options.PID, Runs: runs}
	for _, p := range []Policy{tuning.Current, tuning.Recommended} {
		grower := p.grower()
		options.Allocators = append(options.Allocators, replay.Allocator{Name: "smalloc", Smalloc: core.Config{Layout: t.options.Smalloc.Layout, Grower: &grower}})
	}
	result, err := replay.Run(file, options)
	if err != nil {
		tuning.Warnings = append(tuning.Warnings, "the recommendation is not confirmed by a timed replay: "+err.Error())
		return
	}
	if o := t.options; o.From != 0 || o.To != 0 || o.Thread != "" {
		tuning.Warnings = append(tuning.Warnings, "the timed replay is of the whole process, not only of the blocks that were swept; "+
			"record just that window to time it alone")
	}
	tuning.Confirmation = result.Allocators
	tuning.Confirmation[0].Name, tuning.Confirmation[1].Name = "current", "recommended"
}
