package check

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

// An origin says where a call was made.
type origin struct {
	position uint64
	thread   trace.ThreadID
	stack    trace.StackID
}

// A Checker applies the rules to one stream of events. Its memory follows the live blocks of the
// live processes. The zero value is ready for use.
type Checker struct {
	faultLog
	heaps      []*heapState // by ProcessID; nil for a process with no calls yet, or no threads left
	idle       idleHeaps
	generation generation // the latest
	labels     bool       // addresses are only labels, so blocks have no neighbours

	// Where calls went round the shim, a block may come or go unseen, and only alignment can be judged.
	omissions int // how many have been noted
	bypassed  map[trace.ProcessID]bool
	current   trace.ProcessID // that of the event being checked
	excused   uint64          // faults that were let pass for that reason

	// With a page size, every block has blockSize bytes and the page-slab rules hold.
	blockSize, pageSize uint64

	// freed remembers recent frees, to tell a double free from a wild one. A newer one may take an
	// older one's place, and the fault is then reported as the free of an unknown pointer.
	freed [1 << 16]struct {
		generation generation
		addr       uint64
		free       origin
	}
	allocated [1 << 16]origin // of the same blocks, if the free has a stack
}

// A generation numbers one process's heap from one gap to the next, so that the frees remembered
// from another do not count in it.
type generation uint32

// A resizeKey names a realloc that has begun, and whose old address others may be given.
type resizeKey struct {
	thread trace.ThreadID
	addr   uint64
}

// A heapState is what is known of one process's heap.
type heapState struct {
	extents
	generation generation
	gapped     bool   // it may have blocks that we have not seen
	blocks     []call // by blockID, from 1
	blockIDs   dense.Numbers[blockID]

	// Blocks that overlapped others when they came. They are kept apart so that extents stays
	// orderly, and so that freeing them is no second fault.
	misplaced []call
	displaced map[uint64]int     // frees still owed to addresses that were returned twice
	resizing  map[resizeKey]call // the old blocks, or empty ones if unknown
}

// mostMisplaced bounds misplaced and displaced, and so what a very faulty trace can cost.
const mostMisplaced = 1000

func (c *Checker) newHeap(gapped bool) *heapState {
	c.generation++
	return &heapState{
		generation: c.generation,
		gapped:     gapped,
		blocks:     make([]call, 1),
		displaced:  map[uint64]int{},
		resizing:   map[resizeKey]call{},
	}
}

func (c *Checker) noteOmissions(all []trace.Omission) {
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

func (c *Checker) add(f found) {
	if c.bypassed[c.current] && f.kind != misaligned {
		c.excused++
	} else {
		c.faultLog.add(f)
	}
}

func (c *Checker) warm(process trace.ProcessID, events []trace.Event) {
	if int(process) < len(c.heaps) && c.heaps[process] != nil && len(c.heaps[process].blocks) > dense.Cached {
		c.heaps[process].warm(events)
	}
}

// Check applies the rules to the next event of a process.
func (c *Checker) Check(process trace.ProcessID, e *trace.Event) {
	if int(process) >= len(c.heaps) || c.heaps[process] == nil {
		if e.Kind == trace.ThreadEnd || e.Kind == trace.RSS {
			return
		}
		c.open(process)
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
		h.resizing[resizeKey{e.Thread, e.Addr}] = *cmp.Or(c.release(h, e, e.Addr), &call{})
	case trace.Realloc:
		c.realloc(h, e)
	case trace.Gap:
		c.heaps[process] = c.newHeap(true)
	}
}

func (c *Checker) realloc(h *heapState, e *trace.Event) {
	key := resizeKey{e.Thread, e.Old}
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

// remember notes a free, in case the address is freed again.
func (c *Checker) remember(h *heapState, e *trace.Event, addr uint64, block *call) {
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

// acquire judges the block that a call returned, and places it.
func (c *Checker) acquire(h *heapState, e *trace.Event) {
	if e.Addr == 0 {
		return
	}
	var block call
	block.position, block.addr, block.size, block.thread, block.stack = e.Position, e.Addr, e.Size, e.Thread, e.Stack
	if e.Align > 1 && e.Addr%e.Align != 0 {
		c.add(found{kind: misaligned, at: block, figure: e.Align})
	}
	if c.pageSize != 0 {
		block.size = c.blockSize
		if e.Addr&(c.pageSize-1)+block.size > c.pageSize {
			c.add(found{kind: crossesPage, at: block, figure: c.pageSize})
		}
	}
	c.place(h, &block)
}

// place adds a block to the heap, after holding it against its neighbours.
func (c *Checker) place(h *heapState, block *call) {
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
				kind := overlap
				if other.addr == block.addr {
					kind = returnedLive
				}
				c.add(found{kind: kind, at: *block, earlier: *other})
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

// conflict returns a live block that a new one overlaps, or nil.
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
func (c *Checker) spaced(a, b uint64) bool {
	return b == 0 || a^b >= c.pageSize || (max(a, b)-min(a, b))%c.blockSize == 0
}

// release takes a block out of the heap and returns it, until the next is placed. It returns nil
// for a pointer that is no block's, but an empty block for one that may be from before a gap.
func (c *Checker) release(h *heapState, e *trace.Event, addr uint64) *call {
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

// releaseStray is release for an address at which extents has no block.
func (c *Checker) releaseStray(h *heapState, e *trace.Event, addr uint64, at place) *call {
	if i := slices.IndexFunc(h.misplaced, func(block call) bool { return block.addr == addr }); i >= 0 {
		block := h.misplaced[i]
		h.misplaced = slices.Delete(h.misplaced, i, i+1)
		return &block
	}
	if h.displaced[addr] > 0 {
		h.displaced[addr]--
		if h.displaced[addr] == 0 {
			delete(h.displaced, addr)
		}
		return nil
	}

	fault := found{at: callOf(e, addr)}
	freed, interior, unknown := doubleFree, interiorFree, unknownFree
	if e.Kind != trace.Free {
		freed, interior, unknown = reallocAfterFree, interiorRealloc, unknownRealloc
	}
	before, _ := h.neighbours(at)
	switch f := &c.freed[freedSlot(addr)]; {
	case f.generation == h.generation && f.addr == addr:
		fault.kind = freed
		if from := c.allocated[freedSlot(addr)]; f.free.stack != 0 {
			fault.allocated = call{from.position, addr, 0, from.thread, from.stack}
		}
		fault.earlier = call{f.free.position, addr, 0, f.free.thread, f.free.stack}
	case !c.labels && h.reaches(before, addr):
		fault.kind, fault.earlier = interior, h.blocks[before.block()]
	case h.gapped:
		return &call{addr: addr}
	default:
		fault.kind = unknown
	}
	c.add(fault)
	return nil
}

// Damage is a set of faults in a block's contents, which only a replay can see.
type Damage struct {
	Changed   bool // the old block had changed while it was live
	Lost      bool // realloc did not keep it
	NotZeroed bool // calloc did not clear the new block
}

// NoteDamage records what a call found in the old block, at oldAddr, and in the one that it returned.
func (c *Checker) NoteDamage(e *trace.Event, oldAddr uint64, damage Damage) {
	if damage.Changed {
		c.add(found{kind: contentsChanged, at: callOf(e, oldAddr)})
	}
	if damage.Lost {
		c.add(found{kind: contentsLost, at: callOf(e, e.Addr)})
	}
	if damage.NotZeroed {
		c.add(found{kind: notZeroed, at: callOf(e, e.Addr)})
	}
}
