package tune

import (
	"slices"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// A pool is one size class under all the policies that have so far used it alike.
//
// Each class starts as one pool for every policy. When a request comes to it under only some of
// them, it splits in two, and becomes the parent of both. Policies differ in few classes, so an
// operation costs what it does under one policy, times the number of different outcomes.
// A policy's figures are the sums over the pools that hold it, parents included.
//
// That is why pools place blocks themselves, where a report uses core.Model: a model holds all
// classes at once, so none could be shared. A test holds every policy's figures to the model's.
type pool struct {
	policies policySet
	class    int // noSlot for the blocks that have none
	halves   *[2]*pool
	Counts

	// Only for a pool that has not split.
	accounts.Gauge
	slabs     []poolSlab
	footprint accounts.Footprint
}

const noSlot = 0

type poolSlab struct {
	live  uint32
	free  []uint32 // last in, first out; only where slots are larger than a page, and so differ
	dirty accounts.Dirty
}

// A position is a slot within its pool.
type position struct {
	slot uint32
	slab uint8
}

// within appends the unsplit pools that make up the part of p that is in a set, splitting as needed.
func (p *pool) within(set policySet, found []*pool) []*pool {
	for set = set.and(p.policies); !set.empty(); p = p.halves[1] {
		if p.halves == nil && set == p.policies {
			return append(found, p)
		} else if p.halves == nil {
			p.halves = &[2]*pool{p.copyFor(set), p.copyFor(p.policies.without(set))}
			p.slabs = nil
		}
		if first := p.halves[0]; first.halves == nil && first.policies.without(set).empty() {
			found = append(found, first)
		} else if set.overlaps(first.policies) {
			found = first.within(set, found)
		}
		set = set.without(p.halves[0].policies)
	}
	return found
}

func (p *pool) copyFor(policies policySet) *pool {
	half := &pool{policies: policies, class: p.class, Gauge: p.Gauge, footprint: p.footprint}
	for _, slab := range p.slabs {
		half.slabs = append(half.slabs, poolSlab{slab.live, slices.Clone(slab.free), slab.dirty.Clone()})
	}
	return half
}

// take returns a slot of an unsplit pool, if it has one. Unlike smalloc, a thread that had to go to
// another slab starts at its own again next time. That changes which slot is taken, not whether.
func (p *pool) take(layout core.Layout, ownSlab uint8) (position, bool) {
	if p.Live == accounts.Capacity(layout, p.class) {
		return position{}, false
	}
	slab, full := ownSlab, uint32(layout.SlotsPerSlab(p.class))
	for int(slab) < len(p.slabs) && p.slabs[slab].live == full {
		slab = (slab + 1) % uint8(layout.Slabs())
	}
	if int(slab) >= len(p.slabs) {
		p.slabs = append(p.slabs, make([]poolSlab, int(slab)+1-len(p.slabs))...)
	}
	if slab != ownSlab {
		p.SlabOverflows++
	}
	s := &p.slabs[slab]
	slot := s.live
	if n := len(s.free); n > 0 {
		slot, s.free = s.free[n-1], s.free[:n-1]
	}
	s.live++
	p.Rise()
	return position{slot, slab}, true
}

// release gives a slot back in all of a pool's parts, and notes how much of it was written.
func (p *pool) release(at position, written uint64) {
	for ; p.halves != nil; p = p.halves[1] {
		p.halves[0].release(at, written)
	}
	if p.class == noSlot {
		return
	}
	s := &p.slabs[at.slab]
	p.footprint.Touch(&s.dirty, p.class, at.slot, written)
	s.live--
	p.Live--
	if p.footprint.SlotsDiffer(p.class) {
		s.free = append(s.free, at.slot)
	}
}

func (p *pool) visit(see func(*pool)) {
	see(p)
	if p.halves != nil {
		p.halves[0].visit(see)
		p.halves[1].visit(see)
	}
}
