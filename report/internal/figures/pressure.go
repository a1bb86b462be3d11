package figures

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// Pressure holds how full each class and slab has been, and the overflows and refusals.
type Pressure struct {
	Classes   [core.MaxClass + 1]Class
	OrLarger  [core.MaxClass + 1]accounts.Gauge // slots in use in each class and all above it
	Footprint accounts.Footprint

	SlabOverflows, ClassOverflows, Failures Incidents
}

// A Class is the pressure on one size class.
type Class struct {
	accounts.Gauge
	Allocs, CrossThreadFrees uint64
	Resident                 uint64 // its part of the Footprint
	Slabs                    [64]Slab

	recentPeak uint64 // in the timeline's open span
}

// A Slab is the pressure on one slab of a class.
type Slab struct {
	accounts.Gauge
	dirty accounts.Dirty
}

// Incidents counts the requests that did not get the slot they should have, and keeps the first.
type Incidents struct {
	Count uint64
	First blocks.Op
	Class int // that the first should have had
}

func (i *Incidents) add(op *blocks.Op, class int) {
	if i.Count == 0 {
		i.First, i.Class = *op, class
	}
	i.Count++
}

// upTo returns the gauges of OrLarger that count a slot of some class.
func (p *Pressure) upTo(class int) []accounts.Gauge { return p.OrLarger[core.MinClass : class+1] }

func (p *Pressure) take(op *blocks.Op, slot core.Offset, wanted int) {
	class := slot.Class()
	if class > wanted {
		p.ClassOverflows.add(op, wanted)
	}
	c := &p.Classes[class]
	c.Allocs++
	c.Rise()
	c.recentPeak = max(c.recentPeak, c.Live)
	slab := &c.Slabs[slot.Slab()]
	slab.Rise()
	for gauges, i := p.upTo(class), 0; i < len(gauges); i++ {
		gauges[i].Rise()
	}
	c.Resident += p.Footprint.Touch(&slab.dirty, class, slot.Slot(), accounts.Written(op))
}

func (p *Pressure) touch(slot core.Offset, size uint64) {
	c := &p.Classes[slot.Class()]
	c.Resident += p.Footprint.Touch(&c.Slabs[slot.Slab()].dirty, slot.Class(), slot.Slot(), size)
}

func (p *Pressure) release(slot core.Offset, byAnotherThread bool) {
	class := slot.Class()
	c := &p.Classes[class]
	c.Live--
	c.Slabs[slot.Slab()].Live--
	for gauges, i := p.upTo(class), 0; i < len(gauges); i++ {
		gauges[i].Live--
	}
	if byAnotherThread {
		c.CrossThreadFrees++
	}
}

// A Moment holds the highest values in one span of the timeline.
type Moment struct {
	Resident uint64
	Slots    [core.MaxClass + 1]uint64
}

// Higher returns the highest of each value.
func (m Moment) Higher(other Moment) Moment {
	m.Resident = max(m.Resident, other.Resident)
	for class, slots := range other.Slots {
		m.Slots[class] = max(m.Slots[class], slots)
	}
	return m
}

func (p *Pressure) closeSpan() Moment {
	closed := Moment{Resident: p.Footprint.Resident()}
	for class := range p.Classes {
		c := &p.Classes[class]
		closed.Slots[class], c.recentPeak = c.recentPeak, c.Live
	}
	return closed
}
