package figures

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// Pressure holds how full each class and slab has been, and the overflows and refusals.
type Pressure struct {
	Classes   [core.MaxClass + 1]Class
	Footprint accounts.Footprint

	SlabOverflows, ClassOverflows, Failures Incidents

	shortfalls shortfalls
}

// A Class is the pressure on one size class.
type Class struct {
	accounts.Gauge
	PeakOrLarger             uint64 // the most slots in use at once in this class and all above it
	Allocs, CrossThreadFrees uint64
	Resident                 uint64 // its part of the Footprint
	SlabPeaks                [64]uint64

	recentPeak uint64             // in the timeline's open span
	dirty      [64]accounts.Dirty // of each slab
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

// take counts a slot. Its class's peak is brought up to date with each span.
func (p *Pressure) take(class int) {
	c := &p.Classes[class]
	c.Allocs++
	c.Live++
	c.recentPeak = max(c.recentPeak, c.Live)
	p.shortfalls.take(class)
}

func (p *Pressure) dirty(slot core.Offset) *accounts.Dirty {
	return &p.Classes[slot.Class()].dirty[slot.Slab()]
}

func (p *Pressure) touch(op *blocks.Op, slot core.Offset) {
	p.Classes[slot.Class()].Resident += p.Footprint.Touch(p.dirty(slot), slot.Class(), slot.Slot(), accounts.Written(op))
}

func (p *Pressure) release(class int, byAnotherThread bool) {
	c := &p.Classes[class]
	c.Live--
	if byAnotherThread {
		c.CrossThreadFrees++
	}
	p.shortfalls.release(class)
}

// finish comes after the last span has been closed.
func (p *Pressure) finish() {
	p.shortfalls.refill(0)
	var orLarger uint64
	for class := core.MaxClass; class >= core.MinClass; class-- {
		c := &p.Classes[class]
		orLarger += c.Live
		c.PeakOrLarger = orLarger + p.shortfalls.byClass[class]
		for slab := range c.dirty {
			c.SlabPeaks[slab] = c.dirty[slab].Used() // a slab gives a new slot only when all its others are in use
		}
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
		closed.Slots[class], c.Peak, c.recentPeak = c.recentPeak, max(c.Peak, c.recentPeak), c.Live
	}
	return closed
}
