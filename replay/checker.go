package replay

import (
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
	warmed     uint32
	labels     bool // addresses are only labels

	// With a page size, every block has blockSize bytes and the page-slab rules hold.
	blockSize, pageSize uint64

	// freed remembers recent frees, to tell a double free from a wild one. A newer one may take an
	// older one's place, and the fault is then reported as the free of an unknown pointer.
	freed [1 << 16]struct {
		generation uint32
		free       origin
		block      call
	}
}

type heapState struct {
	extents
	generation uint32 // changes at a gap
	gapped     bool
	blocks     []call // from 1
	blockIDs   dense.Numbers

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

// warm loads what some events will need of a large heap, so that the cache misses overlap.
func (c *checker) warm(process trace.ProcessID, events []trace.Event) {
	if int(process) >= len(c.heaps) || c.heaps[process] == nil || len(c.heaps[process].blocks) < 1<<14 {
		return
	}
	h, sum := c.heaps[process], uint32(0)
	for i := range events {
		sum += h.warm(events[i].Addr) + c.freed[freedSlot(events[i].Addr)].generation
	}
	for i := range events {
		id := int(h.guess(events[i].Addr))
		sum += uint32(h.blocks[max(id-1, 0)].addr + h.blocks[min(id+1, len(h.blocks)-1)].addr)
	}
	c.warmed = sum
}

func (c *checker) check(process trace.ProcessID, e *trace.Event) {
	if int(process) >= len(c.heaps) || c.heaps[process] == nil {
		c.heaps = dense.Reach(c.heaps, int(process))
		c.heaps[process] = c.newHeap(false)
	}
	h := c.heaps[process]
	switch e.Kind {
	case trace.Malloc, trace.Calloc, trace.Memalign:
		c.acquire(h, e)
	case trace.Free:
		if block, ok := c.release(h, e, e.Addr); ok {
			c.remember(h, e, block)
		}
	case trace.Resizing:
		h.resizing[origin{position: e.Addr, thread: e.Thread}], _ = c.release(h, e, e.Addr)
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
	} else {
		old, _ = c.release(h, e, e.Old)
	}
	switch {
	case old.addr == 0:
	case e.Addr == 0 && e.Size != 0: // it failed, and the block lives on
		c.place(h, old)
	case e.Addr != e.Old:
		c.remember(h, e, old)
	}
	c.acquire(h, e)
}

func (c *checker) remember(h *heapState, e *trace.Event, block call) {
	f := &c.freed[freedSlot(block.addr)]
	f.generation, f.free, f.block = h.generation, origin{e.Position, e.Thread, e.Stack}, block
}

// freedSlot keeps neighbouring addresses together, for the cache's sake.
func freedSlot(addr uint64) uint16 {
	return uint16(addr>>4 + addr>>20*0x9e3779b97f4a7c15>>48 + addr<<12)
}

func (c *checker) acquire(h *heapState, e *trace.Event) {
	if e.Addr == 0 {
		return
	}
	block := callOf(e, e.Addr)
	if e.Align > 1 && e.Addr%e.Align != 0 {
		c.add(found{kind: misaligned, at: block, figure: e.Align})
	}
	if c.pageSize != 0 {
		if block.size = c.blockSize; e.Addr&(c.pageSize-1)+block.size > c.pageSize {
			c.add(found{kind: crossesPage, at: block, figure: c.pageSize})
		}
	}
	c.place(h, block)
}

func (c *checker) place(h *heapState, block call) {
	at, same := h.find(block.addr)
	if same != 0 {
		c.add(found{kind: returnedLive, at: block, earlier: h.blocks[same]})
		if len(h.displaced) < mostMisplaced {
			h.displaced[block.addr]++
		}
		h.remove(at)
		h.blockIDs.Give(same)
		at, _ = h.find(block.addr)
	}
	if !c.labels {
		before, after := h.neighbours(at)
		if other := h.conflict(&block, before, after); other != nil {
			if same == 0 {
				c.add(found{kind: map[bool]faultKind{true: returnedLive, false: overlap}[other.addr == block.addr], at: block, earlier: *other})
			}
			if len(h.misplaced) < mostMisplaced {
				h.misplaced = append(h.misplaced, block)
			}
			return
		}
		if c.pageSize != 0 && !c.spaced(&block, &h.blocks[before]) {
			c.add(found{kind: unevenSpacing, at: block, earlier: h.blocks[before], figure: c.blockSize})
		} else if c.pageSize != 0 && !c.spaced(&block, &h.blocks[after]) {
			c.add(found{kind: unevenSpacing, at: block, earlier: h.blocks[after], figure: c.blockSize})
		}
	}
	id := h.blockIDs.Take()
	if int(id) == len(h.blocks) {
		h.blocks = dense.Reach(h.blocks, int(id))
	}
	h.blocks[id] = block
	h.insert(at, block.addr, id)
}

func (h *heapState) conflict(block *call, before, after uint32) *call {
	if before != 0 && h.blocks[before].covers(block.addr) {
		return &h.blocks[before]
	} else if after != 0 && block.covers(h.blocks[after].addr) {
		return &h.blocks[after]
	}
	for i := range h.misplaced {
		if other := &h.misplaced[i]; other.covers(block.addr) || block.covers(other.addr) {
			return other
		}
	}
	return nil
}

// spaced says whether two blocks are in different pages, or a multiple of their size apart.
func (c *checker) spaced(a, b *call) bool {
	distance := max(a.addr, b.addr) - min(a.addr, b.addr)
	return distance == c.blockSize || b.addr == 0 || a.addr^b.addr >= c.pageSize || distance%c.blockSize == 0
}

// release takes a block out of the heap, and says whether the pointer was a block's, or may have
// been one from before a gap.
func (c *checker) release(h *heapState, e *trace.Event, addr uint64) (call, bool) {
	if addr == 0 {
		return call{}, false
	}
	at, id := h.find(addr)
	if id != 0 {
		h.remove(at)
		h.blockIDs.Give(id)
		return h.blocks[id], true
	}
	if i := slices.IndexFunc(h.misplaced, func(block call) bool { return block.addr == addr }); i >= 0 {
		block := h.misplaced[i]
		h.misplaced = slices.Delete(h.misplaced, i, i+1)
		return block, true
	}
	if h.displaced[addr] > 0 {
		if h.displaced[addr]--; h.displaced[addr] == 0 {
			delete(h.displaced, addr)
		}
		return call{}, false
	}

	fault, isRealloc := found{at: callOf(e, addr)}, faultKind(0)
	if e.Kind != trace.Free {
		isRealloc = 1
	}
	before, _ := h.neighbours(at)
	switch f := &c.freed[freedSlot(addr)]; {
	case f.generation == h.generation && f.block.addr == addr:
		fault.kind, fault.allocated = doubleFree+isRealloc, f.block
		fault.earlier = call{f.free.position, addr, 0, f.free.thread, f.free.stack}
	case before != 0 && !c.labels && h.blocks[before].covers(addr):
		fault.kind, fault.earlier = interiorFree+isRealloc, h.blocks[before]
	case h.gapped:
		return call{addr: addr}, true
	default:
		fault.kind = unknownFree + isRealloc
	}
	c.add(fault)
	return call{}, false
}
