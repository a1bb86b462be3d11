package tune

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// A sweep follows a trace under many grower policies at once; see pool. realloc.go has the part
// in which the policies differ.
type sweep struct {
	layout   core.Layout
	everyone policySet
	current  policySet // the policy that call sites' costs are counted under
	pools    [core.MaxClass + 1]*pool
	// destinations says, for each class that a block may grow into, where each policy sends it.
	destinations [65][]destination
	contested    int // no policy promotes a block of a smaller class

	slabs     []uint8 // each thread's, plus one
	threads   int
	blocks    []sweptBlock
	details   []blockDetail
	detailIDs dense.Numbers[detailID]

	steps   uint64 // reallocs that outgrew a class, into one that some policy promotes
	growths map[trace.StackID]*growthHistogram

	// Kept only for their space.
	leaves   []*pool
	leaving  []placement
	requests []request
}

type destination struct {
	class    int
	policies policySet
}

// Most blocks are in the same slot under every policy, and never reallocated. The rest have a detail.
type sweptBlock struct {
	detail detailID // if not zero, that has the placements
	size   uint32   // zero if it is not live
	slot   uint32
	slab   uint8
	class  uint8
}

type detailID uint32

type blockDetail struct {
	placements []placement // each policy is in one
	largest    uint64      // size so far
	written    uint64      // the most of that
	class      int         // the largest that it has needed
	grownAt    trace.StackID
	grew       bool
	wasRefused bool   // under some policy, so even a size that it has had before may need a slot
	moves      uint64 // under the current policy
	copied     uint64
}

// A placement is where a block is under one pool's policies.
type placement struct {
	pool *pool
	position
	promotion accounts.Promotion
	refused   bool // that has been counted, and is not counted again
}

// A request is a block's need for a new slot, under some policies.
type request struct {
	policies policySet
	slab     uint8 // where the search starts
	refused  bool  // as in its placement
	isMove   bool  // it is for a realloc
	hasSlot  bool  // without one, a realloc is an allocation, which the grower rule leaves alone
}

func newSweep(layout core.Layout, pageSize uint64, policies []Policy, current int) *sweep {
	s := &sweep{layout: layout, current: only(current), contested: core.MaxClass, growths: map[trace.StackID]*growthHistogram{}}
	for i := range policies {
		s.everyone = s.everyone.or(only(i))
	}
	for class := range s.pools {
		s.pools[class] = &pool{policies: s.everyone, class: class, footprint: accounts.NewFootprint(pageSize)}
	}
	for class := range s.destinations {
		var sets [65]policySet
		for i, policy := range policies {
			to := policy.Rule.Promote(class)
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

func (s *sweep) add(ops []blocks.Op) {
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
}

// slabOf hands slabs out in turn, as smalloc does.
func (s *sweep) slabOf(thread trace.ThreadID) uint8 {
	s.slabs = dense.Reach(s.slabs, int(thread))
	if s.slabs[thread] == 0 {
		s.slabs[thread] = uint8(s.threads%s.layout.Slabs()) + 1
		s.threads++
	}
	return s.slabs[thread] - 1
}

func (s *sweep) alloc(op *blocks.Op) {
	s.blocks = dense.Reach(s.blocks, int(op.Block))
	b, class := &s.blocks[op.Block], core.Class(op.Size, op.Align())
	if op.Size > 0 && op.Sparseness == 0 && class <= core.MaxClass && s.pools[class].halves == nil {
		if at, ok := s.pools[class].take(s.layout, s.slabOf(op.Thread)); ok {
			b.slot, b.size, b.slab, b.class = at.slot, uint32(op.Size), at.slab, uint8(class)
			return
		}
	}
	b.class = noSlot
	d := s.detail(b)
	if op.Size == 0 {
		return
	}
	d.placements, d.largest, d.written, d.class = d.placements[:0], op.Size, accounts.Written(op), class
	refused := s.take(d, &request{slab: s.slabOf(op.Thread)}, s.everyone, class, class)
	for _, p := range s.pools[noSlot].within(refused, s.leaves[:0]) {
		d.placements = append(d.placements, placement{pool: p, refused: true})
		d.wasRefused = true
	}
}

// detail returns a block's, and makes one if it has none.
func (s *sweep) detail(b *sweptBlock) *blockDetail {
	if b.detail == 0 {
		b.detail = s.detailIDs.Take()
		s.details = dense.Reach(s.details, int(b.detail))
		d := &s.details[b.detail]
		first := placement{pool: s.pools[b.class], position: position{b.slot, b.slab}}
		*d = blockDetail{placements: append(d.placements[:0], first), largest: uint64(b.size), written: uint64(b.size), class: int(b.class)}
	}
	return &s.details[b.detail]
}

// take gives a block that needs one class a slot of the wanted class or, where that is full, of a
// larger one. It returns the policies that have none left.
func (s *sweep) take(d *blockDetail, r *request, policies policySet, needed, wanted int) (refused policySet) {
	promotion := accounts.Promote(needed, wanted)
	for class := wanted; class <= core.MaxClass && !policies.empty(); class++ {
		s.leaves = s.pools[class].within(policies, s.leaves[:0])
		for _, p := range s.leaves {
			at, ok := p.take(s.layout, r.slab)
			if !ok {
				continue
			}
			policies = policies.without(p.policies)
			d.placements = append(d.placements, placement{})
			to := &d.placements[len(d.placements)-1] // field by field, as a wide copy of narrow stores stalls
			to.pool, to.slot, to.slab, to.promotion, to.refused = p, at.slot, at.slab, promotion, r.refused
			if class > wanted {
				p.ClassOverflows++
			}
			if r.isMove {
				p.Moved++
			}
			if promotion.Promoted() {
				p.Promotions++
			}
		}
	}
	if !r.refused && !policies.empty() {
		for _, p := range s.pools[noSlot].within(policies, s.leaves[:0]) {
			p.Failed++
		}
	}
	return policies
}

func (at *placement) leave(written uint64) {
	if at.promotion.Unpaid() {
		at.pool.Unpaid++
	}
	at.pool.release(at.position, written)
}

func (s *sweep) free(b *sweptBlock) {
	if b.detail == 0 {
		s.pools[b.class].release(position{b.slot, b.slab}, uint64(b.size))
		b.size = 0
		return
	}
	d := &s.details[b.detail]
	for i := range d.placements {
		d.placements[i].leave(d.written)
	}
	if d.grew && d.moves > 0 {
		if s.growths[d.grownAt] == nil {
			s.growths[d.grownAt] = &growthHistogram{}
		}
		s.growths[d.grownAt][d.class].add(grown{1, d.largest, d.moves, d.copied})
	}
	s.detailIDs.Give(b.detail)
	b.detail, b.size = 0, 0
}

// finish frees what is live, and adds this trace's figures to each policy's.
func (s *sweep) finish(policies []Policy) {
	for i := range s.blocks {
		if b := &s.blocks[i]; b.size != 0 || b.detail != 0 {
			s.free(b)
		}
	}
	for i := range policies {
		var peaks [core.MaxClass + 1]uint64
		for _, root := range s.pools {
			root.visit(func(p *pool) {
				if !p.policies.overlaps(only(i)) {
					return
				}
				policies[i].Counts.add(p.Counts)
				if p.halves == nil {
					policies[i].addFootprint(&p.footprint)
					peaks[p.class] = p.Peak
				}
			})
		}
		policies[i].addPeaks(s.layout, &peaks)
	}
}
