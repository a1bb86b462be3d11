package report

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// A sweep follows a trace under many grower policies at once; see pool.
type sweep struct {
	layout   core.Layout
	everyone policySet
	current  policySet // the policy that call sites' costs are counted under
	pools    [core.MaxClass + 1]*pool
	// destinations says, for each class that a block may grow into, where each policy sends it.
	destinations [65][]destination
	contested    int // no policy promotes a block of a smaller class

	slabs   []uint8 // each thread's, plus one
	threads int
	blocks  []sweptBlock
	details []blockDetail
	numbers dense.Numbers[uint32]

	steps   uint64 // reallocs that outgrew a class, into one that some policy promotes
	growths map[trace.StackID]*growthHistogram

	leaves  []*pool
	scratch []placement
	movers  []mover
}

type destination struct {
	class    int
	policies policySet
}

// Most blocks are in the same slot under every policy, and never reallocated.
type sweptBlock struct {
	slot   uint32
	detail uint32 // if not zero, that has the placements
	size   uint32 // zero if it is not live
	slab   uint8
	class  uint8
}

type blockDetail struct {
	placements []placement // each policy is in one
	largest    uint64      // size so far
	class      int         // the largest that it has needed
	grownAt    trace.StackID
	grew       bool
	stranded   bool   // some policy has refused it a slot
	moves      uint64 // under the current policy
	copied     uint64
}

// A placement is where a block is under one pool's policies.
type placement struct {
	pool       *pool
	slot       uint32
	slab       uint8
	plainClass uint8 // if promoted, its slot's class with the rule off
	flags
}

type flags struct{ promoted, paid, refused bool }

// A mover is the policies under which a block needs a new slot, on the same terms.
type mover struct {
	policies          policySet
	slab              uint8
	refused, slotless bool
}

// A growthHistogram has, by the class that they ended in, the blocks that one stack grew.
type growthHistogram [65]struct{ blocks, largest, moves, copied uint64 }

func newSweep(layout core.Layout, pageSize uint64, policies []core.Grower, current int) *sweep {
	s := &sweep{layout: layout, current: only(current), contested: core.MaxClass, growths: map[trace.StackID]*growthHistogram{}}
	for i := range policies {
		s.everyone = s.everyone.or(only(i))
	}
	for class := range s.pools {
		s.pools[class] = &pool{policies: s.everyone, class: class, footprint: newFootprint(pageSize)}
	}
	for class := range s.destinations {
		var sets [65]policySet
		for i, policy := range policies {
			to := policy.Promote(class)
			sets[to] = sets[to].or(only(i))
		}
		for to, set := range sets {
			if !set.empty() {
				s.destinations[class] = append(s.destinations[class], destination{to, set})
			}
		}
		if len(s.destinations[class]) > 1 {
			s.contested = min(s.contested, class)
		}
	}
	return s
}

func (s *sweep) fold(ops []blocks.Op) error {
	for i := range ops {
		switch op := &ops[i]; op.Kind {
		case blocks.Alloc, blocks.Adopt:
			s.alloc(op)
		case blocks.Realloc:
			s.realloc(op, s.detail(&s.blocks[op.Block]))
		case blocks.Free, blocks.Forget:
			s.free(&s.blocks[op.Block])
		}
	}
	return nil
}

func (s *sweep) slabOf(thread trace.ThreadID) uint8 {
	if s.slabs = dense.Reach(s.slabs, int(thread)); s.slabs[thread] == 0 {
		s.slabs[thread] = uint8(s.threads%s.layout.Slabs()) + 1
		s.threads++
	}
	return s.slabs[thread] - 1
}

func (s *sweep) alloc(op *blocks.Op) {
	s.blocks = dense.Reach(s.blocks, int(op.Block))
	b, class := &s.blocks[op.Block], core.Class(op.Size, op.Align())
	if op.Size > 0 && class <= core.MaxClass && s.pools[class].halves == nil {
		if slab, slot, ok := s.pools[class].take(s.layout, s.slabOf(op.Thread)); ok {
			b.slot, b.size, b.slab, b.class = slot, uint32(op.Size), slab, uint8(class)
			return
		}
	}
	b.class = 0
	d := s.detail(b)
	if op.Size == 0 {
		return
	}
	d.placements, d.largest, d.class = d.placements[:0], op.Size, class
	if refused := s.take(d, &mover{slab: s.slabOf(op.Thread)}, s.everyone, class, class, false); !refused.empty() {
		for _, p := range s.pools[0].within(refused, s.leaves[:0]) {
			d.placements = append(d.placements, placement{pool: p, flags: flags{refused: true}})
		}
		d.stranded = true
	}
}

// detail returns a block's, and makes one if it has none.
func (s *sweep) detail(b *sweptBlock) *blockDetail {
	if b.detail == 0 {
		b.detail = s.numbers.Take()
		s.details = dense.Reach(s.details, int(b.detail))
		d := &s.details[b.detail]
		*d = blockDetail{placements: append(d.placements[:0], placement{pool: s.pools[b.class], slot: b.slot, slab: b.slab}),
			largest: uint64(b.size), class: int(b.class)}
	}
	return &s.details[b.detail]
}

// take gives a block a slot of the wanted class or, where that is full, of a larger one. It returns
// the policies that have none left.
func (s *sweep) take(d *blockDetail, m *mover, policies policySet, class, wanted int, moving bool) policySet {
	for at := wanted; at <= core.MaxClass && !policies.empty(); at++ {
		s.leaves = s.pools[at].within(policies, s.leaves[:0])
		for _, p := range s.leaves {
			slab, slot, ok := p.take(s.layout, m.slab)
			if !ok {
				continue
			}
			policies = policies.without(p.policies)
			d.placements = append(d.placements, placement{})
			to := &d.placements[len(d.placements)-1] // field by field, as a wide copy of narrow stores stalls
			to.pool, to.slot, to.slab, to.plainClass, to.promoted, to.refused = p, slot, slab, uint8(class), wanted > class, m.refused
			if at > wanted {
				p.classOverflows++
			}
			if moving {
				p.moved++
			}
			if wanted > class {
				p.promotions++
			}
		}
	}
	if !m.refused && !policies.empty() {
		for _, p := range s.pools[0].within(policies, s.leaves[:0]) {
			p.failed++
		}
	}
	return policies
}

func (s *sweep) realloc(op *blocks.Op, d *blockDetail) {
	class, written := core.Class(op.Size, op.Align()), d.largest
	if d.largest = max(d.largest, op.Size); op.Size > op.OldSize && (class > d.class || !d.grew) {
		d.grew, d.grownAt = true, op.Stack
	}
	// A block that fits a class that it has had before stays put, unless it was refused a slot.
	outgrown := class > d.class
	if !outgrown && !d.stranded || op.Size == 0 {
		return
	}
	if d.class = max(d.class, class); outgrown && class >= s.contested {
		s.steps++
	}

	leaving, movers, staying := s.scratch[:0], s.movers[:0], 0
	for i := range d.placements {
		at := &d.placements[i]
		if class > at.pool.class {
			leaving, movers = append(leaving, *at), s.join(movers, at, op.Thread)
			continue
		}
		kept := &d.placements[staying]
		if staying++; kept != at {
			*kept = *at
		}
		if kept.promoted && class > int(kept.plainClass) {
			kept.pool.hits++
			kept.paid, kept.plainClass = true, uint8(class)
		}
	}
	d.placements, s.scratch, s.movers = d.placements[:staying], leaving, movers

	var refused policySet
	for i := range movers {
		m := &movers[i]
		if m.slotless { // this is an allocation, which the rule leaves alone
			refused = refused.or(s.take(d, m, m.policies, class, class, true))
			continue
		}
		for j := range s.destinations[class] {
			if to := &s.destinations[class][j]; !m.policies.and(to.policies).empty() {
				refused = refused.or(s.take(d, m, m.policies.and(to.policies), class, to.class, true))
			}
		}
	}
	d.stranded = d.stranded || !refused.empty()
	for i := range leaving {
		at := &leaving[i]
		if refused.empty() {
			s.moveOut(d, at, op.OldSize, written)
			continue
		}
		for _, p := range at.pool.within(refused, nil) {
			kept := *at
			kept.pool, kept.refused = p, true
			d.placements = append(d.placements, kept)
		}
		moved := s.everyone.without(refused)
		for _, at.pool = range at.pool.within(moved, nil) {
			s.moveOut(d, at, op.OldSize, written)
		}
	}
}

func (s *sweep) join(movers []mover, at *placement, thread trace.ThreadID) []mover {
	slab, slotless := at.slab, at.pool.class == 0
	if s.layout == core.Layout75 || slotless {
		slab = s.slabOf(thread)
	}
	for i := range movers {
		if m := &movers[i]; m.slab == slab && m.refused == at.refused && m.slotless == slotless {
			m.policies = m.policies.or(at.pool.policies)
			return movers
		}
	}
	return append(movers, mover{at.pool.policies, slab, at.refused, slotless})
}

func (s *sweep) moveOut(d *blockDetail, at *placement, size, written uint64) {
	if size = min(size, 1<<at.pool.class); at.pool.class == 0 {
		size = 0
	}
	if at.pool.copied += size; !at.pool.policies.and(s.current).empty() {
		d.moves, d.copied = d.moves+1, d.copied+size
	}
	leave(at, written)
}

func leave(at *placement, written uint64) {
	if at.promoted && !at.paid {
		at.pool.unpaid++
	}
	at.pool.release(at.slab, at.slot, written)
}

func (s *sweep) free(b *sweptBlock) {
	if b.detail == 0 {
		s.pools[b.class].release(b.slab, b.slot, uint64(b.size))
		b.size = 0
		return
	}
	d := &s.details[b.detail]
	for i := range d.placements {
		leave(&d.placements[i], d.largest)
	}
	if d.grew && d.moves > 0 {
		if s.growths[d.grownAt] == nil {
			s.growths[d.grownAt] = &growthHistogram{}
		}
		bucket := &s.growths[d.grownAt][d.class]
		bucket.blocks, bucket.largest, bucket.moves, bucket.copied = bucket.blocks+1, max(bucket.largest, d.largest), bucket.moves+d.moves, bucket.copied+d.copied
	}
	s.numbers.Give(b.detail)
	b.detail, b.size = 0, 0
}

// finish frees what is live, and adds this trace's figures to each policy's.
func (s *sweep) finish(policies []Policy) {
	for i := range s.blocks {
		if b := &s.blocks[i]; b.size != 0 || b.detail != 0 {
			s.free(b)
		}
	}
	peaks := make([][core.MaxClass + 1]uint64, len(policies))
	for _, root := range s.pools {
		root.visit(func(p *pool) {
			for i := range policies {
				if p.policies.and(only(i)).empty() {
					continue
				}
				if policies[i].add(p); p.halves == nil {
					peaks[i][p.class] = p.peak
				}
			}
		})
	}
	for i := range policies {
		policies[i].addPeaks(s.layout, &peaks[i])
	}
}
