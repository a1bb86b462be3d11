package tune

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// realloc resizes a block under every policy. Under some it still fits. Under the rest it asks for
// a new slot, and then gives its old one up, unless it was refused.
func (s *sweep) realloc(op *blocks.Op, d *blockDetail) {
	needed, written := core.Class(op.Size, op.Align()), d.written
	outgrown := needed > d.class
	d.largest, d.written = max(d.largest, op.Size), max(d.written, accounts.Written(op))
	if op.Size > op.OldSize && (outgrown || !d.grew) {
		d.grew, d.grownAt = true, op.Stack
	}
	if !outgrown && !d.wasRefused || op.Size == 0 { // it fits wherever it is
		return
	}
	d.class = max(d.class, needed)
	if outgrown && needed >= s.contested {
		s.steps++
	}

	s.sortPlacements(d, needed, op.Thread)
	refused := s.placeRequests(d, needed)
	for i := range s.leaving {
		if refused.empty() {
			s.moveOut(d, &s.leaving[i], op.OldSize, written)
		} else {
			s.moveOutUnlessRefused(d, s.leaving[i], refused, op.OldSize, written)
		}
	}
}

// sortPlacements keeps those that hold the needed class. It puts the others in s.leaving, and
// what they ask for in s.requests.
func (s *sweep) sortPlacements(d *blockDetail, needed int, thread trace.ThreadID) {
	s.leaving, s.requests = s.leaving[:0], s.requests[:0]
	staying := 0
	for i := range d.placements {
		at := &d.placements[i]
		if needed > at.pool.class {
			s.leaving = append(s.leaving, *at)
			s.ask(at, thread)
			continue
		}
		if at.promotion.Stay(needed) {
			at.pool.Hits++
		}
		if staying != i {
			d.placements[staying] = *at
		}
		staying++
	}
	d.placements = d.placements[:staying]
}

// ask joins a placement's policies to a request on the same terms, so that pools split less.
func (s *sweep) ask(at *placement, thread trace.ThreadID) {
	slab, hasSlot := at.slab, at.pool.class != noSlot
	if s.layout == core.Layout75 || !hasSlot {
		slab = s.slabOf(thread)
	}
	for i := range s.requests {
		if r := &s.requests[i]; r.slab == slab && r.refused == at.refused && r.hasSlot == hasSlot {
			r.policies = r.policies.or(at.pool.policies)
			return
		}
	}
	s.requests = append(s.requests, request{policies: at.pool.policies, slab: slab, refused: at.refused, isMove: true, hasSlot: hasSlot})
}

func (s *sweep) placeRequests(d *blockDetail, needed int) (refused policySet) {
	for i := range s.requests {
		r := &s.requests[i]
		if !r.hasSlot {
			refused = refused.or(s.take(d, r, r.policies, needed, needed))
			continue
		}
		for j := range s.destinations[needed] {
			if to := &s.destinations[needed][j]; r.policies.overlaps(to.policies) {
				refused = refused.or(s.take(d, r, r.policies.and(to.policies), needed, to.class))
			}
		}
	}
	d.wasRefused = d.wasRefused || !refused.empty()
	return refused
}

func (s *sweep) moveOut(d *blockDetail, at *placement, size, written uint64) {
	copied := accounts.Copied(size, at.pool.class)
	at.pool.Copied += copied
	if at.pool.policies.overlaps(s.current) {
		d.moves++
		d.copied += copied
	}
	at.leave(written)
}

// moveOutUnlessRefused splits a placement: where the block got no new slot, it keeps its old one.
func (s *sweep) moveOutUnlessRefused(d *blockDetail, at placement, refused policySet, size, written uint64) {
	whole := at.pool
	for _, p := range whole.within(refused, nil) {
		kept := at
		kept.pool, kept.refused = p, true
		d.placements = append(d.placements, kept)
	}
	for _, p := range whole.within(s.everyone.without(refused), nil) {
		at.pool = p
		s.moveOut(d, &at, size, written)
	}
}
