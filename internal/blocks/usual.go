package blocks

import "github.com/heaptape/heaptape/capture/trace"

// resolveUsual is the resolver's inner loop. It does what alloc and release would, for the leading events that
// are plain calls on a page that has a leaf and keeps it, and returns how many those were. Spelt out so, with
// no call, they take about half the instructions. The filter must admit every call.
func (r *resolver) resolveUsual(events []trace.Event) int {
	ops := r.ops[len(r.ops):cap(r.ops)]
	events = events[:min(len(events), len(ops))]
	m, latest, i := &r.byAddress, min(r.filter.to, r.nextMark), 0
	for ; i < len(events); i++ {
		e, op := &events[i], &ops[i]
		addr := e.Addr
		recent := m.recentFor(addr)
		if page := addr>>pageShift + 1; recent.page != page {
			recent.page, recent.leaf = page, m.leafIDs.Get(page)
		}
		if recent.leaf == 0 || addr == 0 || e.Time > latest || e.Align != 0 {
			break
		}
		at, count := &m.leaves[recent.leaf][placeIndex(addr)], &m.counts[recent.leaf]
		if e.Kind == trace.Free {
			id := at.block()
			if !at.holds(addr) || *count == 1 {
				break
			}
			op.Kind, op.Zeroed, op.AlignShift, op.Sparseness = Free, false, 0, 0
			op.Block, op.Addr, op.Size, op.OldSize = id, 0, 0, r.blocks[id].size()
			*at, *count, r.blocks[id] = 0, *count-1, 0
			r.numbers.Give(id)
		} else {
			id, size := r.numbers.Next(), e.Size
			if e.Kind != trace.Malloc && e.Kind != trace.Calloc || *at != 0 || m.hashed[hashedIndex(addr)] != 0 ||
				size >= r.smallestUnusual || int(id) >= len(r.blocks) || id > largestPlacedID || !r.numbers.TakeAtOnce() {
				break
			}
			op.Kind, op.Zeroed, op.AlignShift, op.Sparseness = Alloc, e.Kind == trace.Calloc, 0, 0
			op.Block, op.Addr, op.Size, op.OldSize = id, addr, size, 0
			*at, *count, r.blocks[id] = placeFor(id, addr), *count+1, live|shown|block(size)
		}
		op.Thread, op.Stack, op.Time, op.Position = e.Thread, e.Stack, e.Time, e.Position
	}
	if i > 0 {
		r.ops, r.time = r.ops[:len(r.ops)+i], events[i-1].Time
	}
	return i
}
