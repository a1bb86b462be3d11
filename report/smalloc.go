package report

import (
	"cmp"
	"fmt"
	"maps"
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/report/internal/accounts"
	"github.com/heaptape/heaptape/report/internal/figures"
)

// smallocAnalysis puts the model's figures into a report.
type smallocAnalysis struct {
	*figures.Figures
	rules    core.Config
	pageSize uint64
}

// rules fills in the defaults.
func (o Options) rules() (config core.Config, pageSize uint64, err error) {
	config, pageSize = o.Smalloc, cmp.Or(o.PageSize, 4096)
	if bits.OnesCount64(pageSize) != 1 || pageSize < 4096 || pageSize > 1<<20 {
		return config, 0, fmt.Errorf("the page size must be a power of two from 4 KiB to 1 MiB, not %d", pageSize)
	}
	if config.Grower == nil {
		config.Grower = new(core.DefaultGrower(pageSize))
	}
	_, err = core.NewModel(config)
	return config, pageSize, err
}

func startSmalloc(o Options, _ *blocks.Source) (analysis, error) {
	rules, pageSize, err := o.rules()
	if err != nil {
		return nil, err
	}
	return &smallocAnalysis{figures.New(rules, pageSize), rules, pageSize}, nil
}

func (*smallocAnalysis) needsSteps() bool { return true }

func (a *smallocAnalysis) addUsage(cell *heap.Cell, u *Usage) {
	cost := a.Cost(cell.ID)
	u.WasteBytes, u.PeakWasteBytes = cost.WasteBytes, figures.PeakWaste(cell)
	u.WorstFitBytes, u.WorstFitSlotBytes = cost.WorstFit, cost.WorstFitSlot
	u.Moved, u.Promotions, u.Hits, u.BytesCopied = cost.Moved, cost.Promotions, cost.Hits, cost.Copied
}

func (a *smallocAnalysis) addTotals(entry *ProcessUsage) {
	entry.BytesCopied, entry.Failed = new(a.Copied()), new(a.Pressure.Failures.Count)
}

func (a *smallocAnalysis) merge(other analysis) { a.Merge(other.(*smallocAnalysis).Figures) }

func (a *smallocAnalysis) describe(r *Report) {
	grower := a.rules.Grower
	r.Smalloc = Rules{a.rules.Layout.String(), a.pageSize, grower.Threshold, append([]uint64{}, grower.Targets...)}
	r.Summary.WasteBytes, r.Summary.PeakWasteBytes = r.total.WasteBytes, r.total.PeakWasteBytes
	r.Summary.ResidentBytes, r.Summary.PageTableBytes = a.Pressure.Footprint.Resident(), a.Pressure.Footprint.PageTables()
	r.Sites.Waste = r.sites.top(func(u *Usage) rank { return rank{u.PeakWasteBytes, u.WasteBytes} })
	r.Growers = a.growers(r)
	r.Classes = a.classes(r.samples)
	r.Exhaustion = a.exhaustion(r)
	if r.summed { // each process has its own slabs, and its timeline its own spans
		r.Summary.ResidentLowBytes, r.Summary.ResidentHighBytes = r.Summary.ResidentBytes, r.Summary.ResidentBytes
		return
	}
	r.Summary.ResidentLowBytes, r.Summary.ResidentHighBytes = a.ResidentRange(a.rules.Layout, r.Summary.Threads)
	for i, m := range a.Timeline.Moments {
		r.Timeline[i].ResidentBytes = m.Resident
		for _, c := range r.Classes {
			r.Timeline[i].Slots = append(r.Timeline[i].Slots, m.Slots[c.Class])
		}
	}
}

func (a *smallocAnalysis) growers(r *Report) Growers {
	g := &a.Growers
	result := Growers{
		InPlace: g.InPlace, Moved: r.total.Moved, Promotions: r.total.Promotions, Hits: r.total.Hits, UnpaidPromotions: g.UnpaidPromotions,
		BytesCopied: r.total.BytesCopied, BytesCopiedRuleOff: g.CopiedRuleOff, BytesCopiedWholeSlots: g.CopiedWholeSlots,
		FinalSizes: []FinalSize{}, Chains: []Chain{},
		Sites: r.sites.top(func(u *Usage) rank { return rank{u.BytesCopied, u.Reallocs} }),
	}
	for class, count := range g.FinalClasses {
		if count > 0 {
			result.FinalSizes = append(result.FinalSizes, FinalSize{1 << class, count})
		}
	}
	counts, byFunction := map[figures.Classes]uint64{}, map[figures.Classes]map[string]uint64{}
	for chain, count := range g.Chains {
		if byFunction[chain.Classes] == nil {
			byFunction[chain.Classes] = map[string]uint64{}
		}
		counts[chain.Classes] += count
		byFunction[chain.Classes][r.sites.function(chain.Stack)] += count
	}
	for _, classes := range largest(counts, r.sites.listed) {
		result.Chains = append(result.Chains, Chain{classes.Sizes(), counts[classes], largest(byFunction[classes], 1)[0]})
	}
	return result
}

// largest returns the keys of the n largest values.
func largest[K cmp.Ordered](m map[K]uint64, n int) []K {
	keys := slices.SortedFunc(maps.Keys(m), func(a, b K) int { return cmp.Or(cmp.Compare(m[b], m[a]), cmp.Compare(a, b)) })
	return keys[:min(n, len(keys))]
}

// classes lists those in use. Waste stands under the class that a request was rounded up to, so a
// class that the grower rule passed over may have waste and no slots; it is left out.
func (a *smallocAnalysis) classes(samples []sample) []Class {
	var waste, peakWaste [65]uint64
	for i := range samples {
		waste[samples[i].Bucket] += samples[i].WasteBytes
		peakWaste[samples[i].Bucket] += samples[i].PeakWasteBytes
	}
	classes, layout := []Class{}, a.rules.Layout
	for class := range a.Pressure.Classes {
		state := &a.Pressure.Classes[class]
		if state.Allocs == 0 {
			continue
		}
		c := Class{
			Class: class, SlotBytes: 1 << class, Allocs: state.Allocs, PeakSlots: state.Peak, FinalSlots: state.Live,
			Capacity: accounts.Capacity(layout, class), SlabCapacity: layout.SlotsPerSlab(class),
			WasteBytes: waste[class], PeakWasteBytes: peakWaste[class], CrossThreadFrees: state.CrossThreadFrees,
			ResidentBytes: state.Resident,
		}
		c.SlabPeakSlots = slices.Clone(state.SlabPeaks[:layout.Slabs()])
		c.FullestSlab = slices.Index(c.SlabPeakSlots, slices.Max(c.SlabPeakSlots))
		classes = append(classes, c)
	}
	return classes
}

func (a *smallocAnalysis) exhaustion(r *Report) Exhaustion {
	p := &a.Pressure
	e := Exhaustion{
		SlabOverflows: p.SlabOverflows.Count, FirstSlabOverflow: r.firstOf(p.SlabOverflows),
		ClassOverflows: p.ClassOverflows.Count, FirstClassOverflow: r.firstOf(p.ClassOverflows),
		Failed: p.Failures.Count, FirstFailure: r.firstOf(p.Failures),
	}
	for _, c := range r.Classes {
		if e.SlabOverflows == 0 {
			e.SlabHeadroom = tighter(e.SlabHeadroom, c.Class, c.SlabCapacity, c.SlabPeakSlots[c.FullestSlab])
		}
		if e.ClassOverflows == 0 {
			e.ClassHeadroom = tighter(e.ClassHeadroom, c.Class, c.Capacity, c.PeakSlots)
		}
		if e.Failed == 0 {
			e.FailureHeadroom = tighter(e.FailureHeadroom, c.Class, accounts.CapacityFrom(a.rules.Layout, c.Class), p.Classes[c.Class].PeakOrLarger)
		}
	}
	return e
}

func (r *Report) firstOf(incidents figures.Incidents) *Incident {
	if incidents.Count == 0 {
		return nil
	}
	op, catalog := incidents.First, r.outcome.Catalog
	stack, _ := r.sites.stack(op.Stack)
	return &Incident{op.Time, op.Position, blocks.TID(catalog, op.Thread), catalog.Thread(op.Thread).Name, op.Size, incidents.Class, stack}
}

func tighter(h *Headroom, class int, slots, peak uint64) *Headroom {
	if h == nil || slots/peak < h.Times {
		return &Headroom{Times: slots / peak, Class: class}
	}
	return h
}
