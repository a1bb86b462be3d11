package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report/internal/tune"
)

// TuneOptions adjusts a [Tuner].
type TuneOptions struct {
	Options             // its Smalloc is the rule in use today
	Ladders  [][]uint64 // more policies to try, each with today's threshold and several targets
	Headroom float64    // how many times the recorded load a policy must survive; zero means 4
}

// A Tuning compares grower policies. docs/tuning.md gives the cost model.
type Tuning struct {
	Recommended  Policy        `json:"recommended"`  // it may be the current one
	Reason       string        `json:"reason"`       // the advice and why, as a sentence
	Current      Policy        `json:"current"`      // the one in use today
	Policies     []Policy      `json:"policies"`     // all that were tried; the first is the rule off
	Reservations []Reservation `json:"reservations"` // from the one that saves most
	Release      Release       `json:"release"`      // whether to give freed slots' pages back
	Traces       int           `json:"traces"`       // how many were swept
	GrowthSteps  uint64        `json:"growth_steps"` // reallocs that some policy treats differently from another
	Headroom     float64       `json:"headroom"`     // that was asked for
	Warnings     []string      `json:"warnings"`     // doubts, each with its remedy

	// Confirmation is a timed replay of the current and the recommended policy, in that order.
	Confirmation []replay.Timing `json:"confirmation,omitempty"`
}

// A Policy is a grower rule and its figures. Over several traces, counts and memory add up, and
// the peak and the headroom are the worst of any.
type Policy struct {
	ThresholdBytes uint64   `json:"threshold_bytes"` // a block that grows past this is promoted
	TargetBytes    uint64   `json:"target_bytes"`    // the largest of TargetsBytes; zero with the rule off
	TargetsBytes   []uint64 `json:"targets_bytes"`   // the slots that blocks are promoted to
	Current        bool     `json:"current"`         // it is the one in use today
	Frontier       bool     `json:"frontier"`        // no other is as good on every count and better on one

	Moved            uint64 `json:"moved"`             // reallocs that needed another slot
	BytesCopied      uint64 `json:"bytes_copied"`      // by those
	Hits             uint64 `json:"hits"`              // reallocs that stayed in place thanks to a promotion
	Promotions       uint64 `json:"promotions"`        // moves to a larger class than was needed
	UnpaidPromotions uint64 `json:"unpaid_promotions"` // promotions that led to no hit
	PeakTargetSlots  uint64 `json:"peak_target_slots"` // the most in use at once in TargetBytes's class
	TargetCapacity   uint64 `json:"target_capacity"`   // the slots that that class has
	ClassOverflows   uint64 `json:"class_overflows"`   // requests that had to go to a larger class
	Failed           uint64 `json:"failed"`            // blocks that were refused
	ResidentBytes    uint64 `json:"resident_bytes"`    // that smalloc would keep, for what the program wrote
	PageTableBytes   uint64 `json:"page_table_bytes"`  // that the kernel would need for those
	HugePageBytes    uint64 `json:"huge_page_bytes"`   // resident where transparent huge pages are always on
	FillsASlab       bool   `json:"fills_a_slab"`      // so ResidentBytes may be too low
	// Headroom is at least how many times the load fits before a refusal, up to a million.
	Headroom float64 `json:"headroom"`
	CostNs   uint64  `json:"cost_ns"` // of its moves and page faults, by the cost model
}

// Release says what [core.Config.ReleaseFrom] would do, under the grower rule in use today.
type Release struct {
	FromBytes uint64        `json:"from_bytes"` // the size from which it pays; zero if it does not
	Reason    string        `json:"reason"`     // the advice and why, as a sentence
	Sizes     []ReleaseSize `json:"sizes"`      // those that differ in their effect: never, and then from the largest
}

// A ReleaseSize is one value of that setting, and its figures. They add up over several traces.
type ReleaseSize struct {
	FromBytes  uint64 `json:"from_bytes"`  // zero for never
	PeakBytes  uint64 `json:"peak_bytes"`  // resident, at the most
	MeanBytes  uint64 `json:"mean_bytes"`  // on average over the run
	FinalBytes uint64 `json:"final_bytes"` // and at its end
	Calls      uint64 `json:"calls"`       // to the kernel: one for each slot that is freed
	Refaults   uint64 `json:"refaults"`    // 4 KiB pages that were given back, and then needed again
	CostNs     uint64 `json:"cost_ns"`     // of those two, by the cost model
}

// A Reservation is a call site that would do well to ask for its capacity up front.
type Reservation struct {
	Function     string  `json:"function"`       // the site
	Stack        []Frame `json:"stack"`          // its stack with the most moves, from the site outwards
	ReserveBytes uint64  `json:"reserve_bytes"`  // what to ask for
	Blocks       uint64  `json:"blocks"`         // that it grew
	Covered      uint64  `json:"covered_blocks"` // that would have fitted
	MovesSaved   uint64  `json:"moves_saved"`    // under the current policy
	BytesSaved   uint64  `json:"bytes_saved"`    // of copying
}

func (p *Policy) grower() core.Grower {
	return core.Grower{Threshold: p.ThresholdBytes, Targets: p.TargetsBytes}
}

func policyOf(p tune.Policy) Policy {
	return Policy{
		ThresholdBytes: p.Rule.Threshold, TargetBytes: p.Target(), TargetsBytes: p.Rule.Targets, Current: p.Current, Frontier: p.Frontier,
		Moved: p.Moved, BytesCopied: p.Copied, Hits: p.Hits, Promotions: p.Promotions, UnpaidPromotions: p.Unpaid,
		PeakTargetSlots: p.PeakTargetSlots, TargetCapacity: p.TargetCapacity, ClassOverflows: p.ClassOverflows, Failed: p.Failed,
		ResidentBytes: p.Resident, PageTableBytes: p.PageTables, HugePageBytes: p.WithHugePages, FillsASlab: p.SlabOverflows > 0,
		Headroom: p.Headroom, CostNs: p.Cost(),
	}
}

// A Tuner sweeps grower policies over one trace or many, in one pass over each.
type Tuner struct {
	options  TuneOptions
	sweeps   *tune.Tuner
	steps    []uint64 // of each trace
	warnings []string
}

// NewTuner returns a tuner that has seen no trace.
func NewTuner(options TuneOptions) (*Tuner, error) {
	rules, pageSize, err := options.rules()
	if err != nil {
		return nil, err
	}
	options.Headroom = cmp.Or(options.Headroom, 4)
	if !(options.Headroom >= 1) { // NaN too
		return nil, fmt.Errorf("the headroom must be at least 1, not %v", options.Headroom)
	}
	sweeps, err := tune.New(rules, pageSize, options.Ladders)
	if err != nil {
		return nil, err
	}
	return &Tuner{options: options, sweeps: sweeps, warnings: []string{}}, nil
}

// Add sweeps one trace. Its warnings start with the name, if that is not empty.
func (t *Tuner) Add(name string, file io.ReadSeeker) error {
	source, err := blocks.Open(file, t.options.selection())
	if err != nil {
		return err
	}
	if err := source.Interval().Refusal("tuning"); err != nil {
		return err
	}
	var outcome *blocks.Outcome
	var names *symbols.Table
	steps, err := t.sweeps.Add(source, func(o *blocks.Outcome) tune.Namer {
		outcome, names = o, t.options.symbols(o)
		return func(id trace.StackID) []symbols.Frame {
			frames, _ := names.FromSite(id)
			return frames
		}
	})
	if err != nil {
		return err
	}
	t.steps = append(t.steps, steps)
	for _, warning := range slices.Concat(outcome.Warnings, names.Warnings()) {
		if name != "" {
			warning = name + ": " + warning
		}
		t.warnings = append(t.warnings, warning)
	}
	return nil
}

// Result judges the policies on the traces added so far, of which there must be one.
func (t *Tuner) Result() *Tuning {
	result := t.sweeps.Result(t.options.Headroom)
	tuning := &Tuning{
		Recommended: policyOf(result.Recommended), Reason: result.Reason, Current: policyOf(result.Current), Reservations: []Reservation{},
		Traces: len(t.steps), GrowthSteps: result.Steps, Headroom: t.options.Headroom, Warnings: append(slices.Clone(t.warnings), result.Warnings...),
	}
	tuning.Release = Release{FromBytes: result.ReleaseFrom, Reason: result.ReleaseReason}
	for _, r := range result.Releases {
		tuning.Release.Sizes = append(tuning.Release.Sizes, ReleaseSize{r.From, r.Peak, r.Mean, r.Final, r.Calls, r.Refaults, r.Cost()})
	}
	for _, p := range result.Policies {
		tuning.Policies = append(tuning.Policies, policyOf(p))
	}
	for _, r := range result.Reservations[:min(len(result.Reservations), cmp.Or(t.options.Top, 10))] {
		tuning.Reservations = append(tuning.Reservations,
			Reservation{r.Stack[0].Function, framesOf(r.Stack), r.Size, r.Blocks, r.Covered, r.MovesSaved, r.BytesSaved})
	}
	return tuning
}

// Busiest returns the index, in the order added, of the trace with the most growth, or -1 if none
// has been added.
func (t *Tuner) Busiest() int {
	if len(t.steps) == 0 {
		return -1
	}
	return slices.Index(t.steps, slices.Max(t.steps))
}

// Confirm times the current and the recommended policy on the real heap, on a trace that was added.
// It does nothing if they are the same. If the replay cannot be made, it adds a warning.
func (t *Tuner) Confirm(tuning *Tuning, file io.ReadSeeker, runs int) {
	if tuning.Recommended.Current {
		return
	}
	options := replay.Options{PID: t.options.PID, Process: t.options.Process, Runs: runs}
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
