package replay

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
)

// A call is as much of an event as a fault needs to name it.
type call struct {
	position uint64
	addr     uint64
	size     uint64
	thread   trace.ThreadID
	stack    trace.StackID
}

func callOf(e *trace.Event, addr uint64) call {
	return call{e.Position, addr, e.Size, e.Thread, e.Stack}
}

// covers counts a block of no bytes as having one, since its address is its own.
func (c *call) covers(addr uint64) bool { return addr-c.addr < max(c.size, 1) }

// A checker applies the rules to one stream of events. Its memory follows the live blocks.
type checker struct {
	faultLog
	heaps      []*heapState // by ProcessID
	generation uint32
	labels     bool // addresses are only labels

	// Where calls went round the shim, a block may come or go unseen, and only alignment can be judged.
	omissions int // how many have been noted
	bypassed  map[trace.ProcessID]bool
	current   trace.ProcessID
	excused   uint64

	// With a page size, every block has blockSize bytes and the page-slab rules hold.
	blockSize, pageSize uint64

	// freed remembers recent frees, to tell a double free from a wild one. A newer one may take an
	// older one's place, and the fault is then reported as the free of an unknown pointer.
	freed [1 << 16]struct {
		generation uint32
		addr       uint64
		free       origin
	}
	allocated [1 << 16]origin // of the same blocks, if the free has a stack
}

type heapState struct {
	extents
	generation uint32 // changes at a gap
	gapped     bool
	blocks     []call // from 1
	blockIDs   dense.Numbers[uint32]

	// Blocks that overlapped others when they came. They are kept apart so that extents stays
	// orderly, and so that freeing them is no second fault.
	misplaced []call
	displaced map[uint64]int  // frees still owed to addresses that were returned twice
	resizing  map[origin]call // by thread and address
}

const mostMisplaced = 1000

func (c *checker) newHeap(gapped bool) *heapState {
	c.generation++
	return &heapState{generation: c.generation, gapped: gapped, blocks: make([]call, 1), displaced: map[uint64]int{}, resizing: map[origin]call{}}
}

func (c *checker) noteOmissions(all []trace.Omission) {
	for _, omission := range all[c.omissions:] {
		if c.bypassed == nil {
			c.bypassed = map[trace.ProcessID]bool{}
		}
		if omission.Cause == trace.Bypassed {
			c.bypassed[omission.Process] = true
		}
	}
	c.omissions = len(all)
}

func (c *checker) add(f found) {
	if c.bypassed[c.current] && f.kind != misaligned {
		c.excused++
	} else {
		c.faultLog.add(f)
	}
}

func (c *checker) warm(process trace.ProcessID, events []trace.Event) {
	if int(process) < len(c.heaps) && c.heaps[process] != nil && len(c.heaps[process].blocks) > 1<<15 {
		c.heaps[process].warm(events)
	}
}

func (c *checker) check(process trace.ProcessID, e *trace.Event) {
	if int(process) >= len(c.heaps) || c.heaps[process] == nil {
		c.heaps = dense.Reach(c.heaps, int(process))
		c.heaps[process] = c.newHeap(false)
	}
	h := c.heaps[process]
	c.current = process
	switch e.Kind {
	case trace.Malloc, trace.Calloc, trace.Memalign:
		c.acquire(h, e)
	case trace.Free:
		if block := c.release(h, e, e.Addr); block != nil {
			c.remember(h, e, e.Addr, block)
		}
	case trace.Resizing:
		h.resizing[origin{position: e.Addr, thread: e.Thread}] = *cmp.Or(c.release(h, e, e.Addr), &call{})
	case trace.Realloc:
		c.realloc(h, e)
	case trace.Gap:
		c.heaps[process] = c.newHeap(true)
	}
}

func (c *checker) realloc(h *heapState, e *trace.Event) {
	key := origin{position: e.Old, thread: e.Thread}
	old, begun := h.resizing[key]
	if begun {
		delete(h.resizing, key)
	} else if block := c.release(h, e, e.Old); block != nil {
		old = *block
	}
	switch {
	case old.addr == 0:
	case e.Addr == 0 && e.Size != 0: // it failed, and the block lives on
		c.place(h, &old)
	case e.Addr != e.Old:
		c.remember(h, e, e.Old, &old)
	}
	c.acquire(h, e)
}

func (c *checker) remember(h *heapState, e *trace.Event, addr uint64, block *call) {
	slot := freedSlot(addr)
	f := &c.freed[slot]
	f.generation, f.addr, f.free.position, f.free.thread, f.free.stack = h.generation, addr, e.Position, e.Thread, e.Stack
	if e.Stack != 0 {
		c.allocated[slot] = origin{block.position, block.thread, block.stack}
	}
}

// freedSlot keeps neighbouring addresses together, for the cache's sake.
func freedSlot(addr uint64) uint16 {
	return uint16(addr>>4 + addr>>20*0x9e3779b97f4a7c15>>48 + addr<<12)
}

func (c *checker) acquire(h *heapState, e *trace.Event) {
	if e.Addr == 0 {
		return
	}
	var block call
	block.position, block.addr, block.size, block.thread, block.stack = e.Position, e.Addr, e.Size, e.Thread, e.Stack
	if e.Align > 1 && e.Addr%e.Align != 0 {
		c.add(found{kind: misaligned, at: block, figure: e.Align})
	}
	if c.pageSize != 0 {
		if block.size = c.blockSize; e.Addr&(c.pageSize-1)+block.size > c.pageSize {
			c.add(found{kind: crossesPage, at: block, figure: c.pageSize})
		}
	}
	c.place(h, &block)
}

func (c *checker) place(h *heapState, block *call) {
	at, same := h.find(block.addr)
	if same != 0 {
		c.add(found{kind: returnedLive, at: *block, earlier: h.blocks[same]})
		if len(h.displaced) < mostMisplaced {
			h.displaced[block.addr]++
		}
		h.remove(at)
		h.blockIDs.Give(same)
		at, _ = h.find(block.addr)
	}
	if !c.labels {
		before, after := h.neighbours(at)
		if other := h.conflict(block, before, after); other != nil {
			if same == 0 {
				c.add(found{kind: map[bool]faultKind{true: returnedLive, false: overlap}[other.addr == block.addr], at: *block, earlier: *other})
			}
			if len(h.misplaced) < mostMisplaced {
				h.misplaced = append(h.misplaced, *block)
			}
			return
		}
		if c.pageSize != 0 && !c.spaced(block.addr, before.addr) {
			c.add(found{kind: unevenSpacing, at: *block, earlier: h.blocks[before.block()], figure: c.blockSize})
		} else if c.pageSize != 0 && !c.spaced(block.addr, after.addr) {
			c.add(found{kind: unevenSpacing, at: *block, earlier: h.blocks[after.block()], figure: c.blockSize})
		}
	}
	id := h.blockIDs.Take()
	if int(id) == len(h.blocks) {
		h.blocks = dense.Reach(h.blocks, int(id))
	}
	kept := &h.blocks[id] // field by field: a wide load of what was just stored would stall
	kept.position, kept.addr, kept.size, kept.thread, kept.stack = block.position, block.addr, block.size, block.thread, block.stack
	h.insert(at, block.addr, block.size, id)
}

// reaches says whether the block before an address covers it.
func (h *heapState) reaches(before neighbour, addr uint64) bool {
	return addr-before.addr < before.size() || before.size() == sizeLimit && h.blocks[before.block()].covers(addr)
}

func (h *heapState) conflict(block *call, before, after neighbour) *call {
	if h.reaches(before, block.addr) {
		return &h.blocks[before.block()]
	} else if after.entry != 0 && block.covers(after.addr) {
		return &h.blocks[after.block()]
	}
	for i := range h.misplaced {
		if other := &h.misplaced[i]; other.covers(block.addr) || block.covers(other.addr) {
			return other
		}
	}
	return nil
}

// spaced says whether two blocks are in different pages, or a multiple of their size apart.
func (c *checker) spaced(a, b uint64) bool {
	return b == 0 || a^b >= c.pageSize || (max(a, b)-min(a, b))%c.blockSize == 0
}

// release takes a block out of the heap and returns it, until the next is placed. It returns nil
// for a pointer that is no block's, but an empty block for one that may be from before a gap.
func (c *checker) release(h *heapState, e *trace.Event, addr uint64) *call {
	if addr == 0 {
		return nil
	}
	at, id := h.find(addr)
	if id == 0 {
		return c.releaseStray(h, e, addr, at)
	}
	h.remove(at)
	h.blockIDs.Give(id)
	return &h.blocks[id]
}

func (c *checker) releaseStray(h *heapState, e *trace.Event, addr uint64, at place) *call {
	if i := slices.IndexFunc(h.misplaced, func(block call) bool { return block.addr == addr }); i >= 0 {
		block := h.misplaced[i]
		h.misplaced = slices.Delete(h.misplaced, i, i+1)
		return &block
	}
	if h.displaced[addr] > 0 {
		if h.displaced[addr]--; h.displaced[addr] == 0 {
			delete(h.displaced, addr)
		}
		return nil
	}

	fault, isRealloc := found{at: callOf(e, addr)}, faultKind(0)
	if e.Kind != trace.Free {
		isRealloc = 1
	}
	before, _ := h.neighbours(at)
	switch f := &c.freed[freedSlot(addr)]; {
	case f.generation == h.generation && f.addr == addr:
		fault.kind = doubleFree + isRealloc
		if from := c.allocated[freedSlot(addr)]; f.free.stack != 0 {
			fault.allocated = call{from.position, addr, 0, from.thread, from.stack}
		}
		fault.earlier = call{f.free.position, addr, 0, f.free.thread, f.free.stack}
	case !c.labels && h.reaches(before, addr):
		fault.kind, fault.earlier = interiorFree+isRealloc, h.blocks[before.block()]
	case h.gapped:
		return &call{addr: addr}
	default:
		fault.kind = unknownFree + isRealloc
	}
	c.add(fault)
	return nil
}
