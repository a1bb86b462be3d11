package report

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
)

// classAnalysis keeps the pressure on each class, and the overflows and refusals.
type classAnalysis struct {
	layout    core.Layout
	classes   [core.MaxClass + 1]classState
	orLarger  [core.MaxClass + 1]gauge // slots in use in each class and all above it
	footprint footprint

	slabOverflows, classOverflows, failures incidents
}

type gauge struct{ live, peak uint64 }

func (g *gauge) rise() {
	g.live++
	g.peak = max(g.peak, g.live)
}

type classState struct {
	gauge
	recentPeak       uint64 // since the timeline last took it
	allocs           uint64
	crossThreadFrees uint64
	slabs            [64]struct {
		gauge
		dirty dirtySlots
	}
}

type incidents struct {
	count uint64
	first blocks.Op
	class int
}

func (i *incidents) add(op *blocks.Op, class int) {
	if i.count++; i.count == 1 {
		i.first, i.class = *op, class
	}
}

func (a *classAnalysis) take(op *blocks.Op, slot core.Offset, wanted int) {
	class := slot.Class()
	if class > wanted {
		a.classOverflows.add(op, wanted)
	}
	c := &a.classes[class]
	c.allocs++
	c.rise()
	c.recentPeak = max(c.recentPeak, c.live)
	slab := &c.slabs[slot.Slab()]
	slab.rise()
	for i := range a.orLarger[core.MinClass : class+1] {
		a.orLarger[core.MinClass+i].rise()
	}
	a.footprint.touch(&slab.dirty, class, slot.Slot(), op.Size)
}

func (a *classAnalysis) touch(slot core.Offset, size uint64) {
	a.footprint.touch(&a.classes[slot.Class()].slabs[slot.Slab()].dirty, slot.Class(), slot.Slot(), size)
}

func (a *classAnalysis) release(slot core.Offset, byAnotherThread bool) {
	class := slot.Class()
	c := &a.classes[class]
	c.live--
	c.slabs[slot.Slab()].live--
	for i := core.MinClass; i <= class; i++ {
		a.orLarger[i].live--
	}
	if byAnotherThread {
		c.crossThreadFrees++
	}
}

func capacity(layout core.Layout, class int) uint64 {
	return uint64(layout.Slabs()) * layout.SlotsPerSlab(class)
}

// result lists the classes in use. Waste stands under the class that a request was rounded up to,
// so a class that the grower rule passed over may have waste and no slots; it is left out.
func (a *classAnalysis) result(cells []cell) []Class {
	var waste, peakWaste [65]uint64
	for i := range cells {
		waste[cells[i].class] += cells[i].WasteBytes
		peakWaste[cells[i].class] += cells[i].PeakWasteBytes
	}
	classes := []Class{}
	for class := range a.classes {
		state := &a.classes[class]
		if state.allocs == 0 {
			continue
		}
		c := Class{
			Class: class, SlotBytes: 1 << class, Allocs: state.allocs, PeakSlots: state.peak, FinalSlots: state.live,
			Capacity: capacity(a.layout, class), SlabCapacity: a.layout.SlotsPerSlab(class),
			WasteBytes: waste[class], PeakWasteBytes: peakWaste[class], CrossThreadFrees: state.crossThreadFrees,
		}
		for slab := range a.layout.Slabs() {
			if c.SlabPeakSlots = append(c.SlabPeakSlots, state.slabs[slab].peak); c.SlabPeakSlots[slab] > c.SlabPeakSlots[c.FullestSlab] {
				c.FullestSlab = slab
			}
		}
		classes = append(classes, c)
	}
	return classes
}

func (a *classAnalysis) exhaustion(classes []Class, describe func(incidents) *Incident) Exhaustion {
	e := Exhaustion{
		SlabOverflows: a.slabOverflows.count, FirstSlabOverflow: describe(a.slabOverflows),
		ClassOverflows: a.classOverflows.count, FirstClassOverflow: describe(a.classOverflows),
		Failed: a.failures.count, FirstFailure: describe(a.failures),
	}
	for _, c := range classes {
		if e.SlabOverflows == 0 {
			e.SlabHeadroom = tighter(e.SlabHeadroom, c.Class, c.SlabCapacity, c.SlabPeakSlots[c.FullestSlab])
		}
		if e.ClassOverflows == 0 {
			e.ClassHeadroom = tighter(e.ClassHeadroom, c.Class, c.Capacity, c.PeakSlots)
		}
		if e.Failed == 0 {
			e.FailureHeadroom = tighter(e.FailureHeadroom, c.Class, capacityFrom(a.layout, c.Class), a.orLarger[c.Class].peak)
		}
	}
	return e
}

// capacityFrom counts the slots that a request of a class can overflow into.
func capacityFrom(layout core.Layout, class int) (slots uint64) {
	for ; class <= core.MaxClass; class++ {
		slots += capacity(layout, class)
	}
	return slots
}

func tighter(h *Headroom, class int, slots, peak uint64) *Headroom {
	if h == nil || slots/peak < h.Times {
		return &Headroom{Times: slots / peak, Class: class}
	}
	return h
}
