package report

import (
	"slices"

	"github.com/heaptape/heaptape/core"
)

// A policySet is some of a sweep's policies, by index. As a struct it stays in registers.
type policySet struct{ a, b, c uint64 }

const maxPolicies = 3 * 64

func only(i int) policySet { return policySet{1 << uint(i), 1 << uint(i-64), 1 << uint(i-128)} }

func (s policySet) and(t policySet) policySet { return policySet{s.a & t.a, s.b & t.b, s.c & t.c} }
func (s policySet) or(t policySet) policySet  { return policySet{s.a | t.a, s.b | t.b, s.c | t.c} }
func (s policySet) without(t policySet) policySet {
	return policySet{s.a &^ t.a, s.b &^ t.b, s.c &^ t.c}
}
func (s policySet) empty() bool { return s.a|s.b|s.c == 0 }

// A pool is one size class under all the policies that have so far used it alike.
//
// Each class starts as one pool for every policy. When a request comes to it under only some of
// them, it splits in two, and becomes the parent of both. Policies differ in few classes, so an
// operation costs what it does under one policy, times the number of different outcomes.
// A policy's figures are the sums over the pools that hold it, parents included.
type pool struct {
	policies policySet
	class    int // zero for the blocks that have no slot
	halves   *[2]*pool
	counts

	// Only for a pool that has not split.
	gauge
	slabs     []poolSlab
	footprint footprint
}

type counts struct {
	moved, copied, promotions, hits, unpaid uint64
	slabOverflows, classOverflows, failed   uint64
}

type poolSlab struct {
	live  uint32
	free  []uint32 // last in, first out; only where slots are larger than a page, and so differ
	dirty dirtySlots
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
		} else if !set.and(first.policies).empty() {
			found = first.within(set, found)
		}
		set = set.without(p.halves[0].policies)
	}
	return found
}

func (p *pool) copyFor(policies policySet) *pool {
	half := &pool{policies: policies, class: p.class, gauge: p.gauge, footprint: p.footprint, slabs: slices.Clone(p.slabs)}
	for i := range half.slabs {
		slab := &half.slabs[i]
		slab.free, slab.dirty.pages = slices.Clone(slab.free), slices.Clip(slices.Clone(slab.dirty.pages))
	}
	return half
}

// take returns a slot of an unsplit pool, if it has one. Unlike smalloc, a thread that had to go to
// another slab starts at its own again next time. That changes which slot is taken, not whether.
func (p *pool) take(layout core.Layout, slab uint8) (uint8, uint32, bool) {
	if p.live == capacity(layout, p.class) {
		return 0, 0, false
	}
	for full, first := uint32(layout.SlotsPerSlab(p.class)), true; ; slab, first = (slab+1)&uint8(layout.Slabs()-1), false {
		if int(slab) >= len(p.slabs) {
			p.slabs = append(p.slabs, make([]poolSlab, int(slab)+1-len(p.slabs))...)
		}
		s := &p.slabs[slab]
		if s.live == full {
			continue
		}
		if !first {
			p.slabOverflows++
		}
		slot := s.live
		if n := len(s.free); n > 0 {
			slot, s.free = s.free[n-1], s.free[:n-1]
		}
		s.live++
		p.rise()
		return slab, slot, true
	}
}

// release gives a slot back in all of a pool's parts, and notes how much of it was written.
func (p *pool) release(slab uint8, slot uint32, written uint64) {
	for ; p.halves != nil; p = p.halves[1] {
		p.halves[0].release(slab, slot, written)
	}
	if p.class == 0 {
		return
	}
	s := &p.slabs[slab]
	p.footprint.touch(&s.dirty, p.class, slot, written)
	s.live--
	if p.live--; p.class > int(p.footprint.pageShift) {
		s.free = append(s.free, slot)
	}
}

func (p *pool) visit(see func(*pool)) {
	if see(p); p.halves != nil {
		p.halves[0].visit(see)
		p.halves[1].visit(see)
	}
}
