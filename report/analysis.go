package report

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// An analysis follows each block through the model. It keeps the totals and the call sites
// itself, and tells growers.go, classes.go and timeline.go what concerns them.
type analysis struct {
	model   *core.Model
	grower  core.Grower
	blocks  []block
	threads []thread
	cells   []cell
	cellIDs intmap.Map[uint32]
	warmed  uint32

	summary Summary
	live    uint64 // bytes
	peaks   uint64 // how many times the peak has risen

	growers  growerAnalysis
	classes  classAnalysis
	timeline timeline
}

// A block is kept small, as there may be hundreds of millions. The operations carry its size.
type block struct {
	slot   core.Offset // zero if it has none
	cell   uint32      // zero if it is not live
	growth uint32      // its entry in growerAnalysis.histories, once it needs one
}

type thread struct {
	model     *core.ModelThread
	failovers uint64
	latest    blocks.ID // the block it allocated last
}

// An amount is what some blocks hold.
type amount struct{ blocks, bytes, waste uint64 }

// A cell holds the figures of one stack, on one thread, in one class: one sample of a profile.
type cell struct {
	live   amount
	peaks  uint64 // analysis.peaks when atPeak was saved
	stack  trace.StackID
	thread trace.ThreadID
	class  uint8
	atPeak amount
	Usage
}

// settle brings atPeak up to date. A cell that has not changed since the latest peak holds what
// it held then, so a new peak costs nothing until a cell changes, and all cells describe one moment.
func (c *cell) settle(peaks uint64) {
	if c.peaks != peaks {
		c.atPeak.blocks, c.atPeak.bytes, c.atPeak.waste, c.peaks = c.live.blocks, c.live.bytes, c.live.waste, peaks
	}
}

// waste is what rounding up to a class loses. The rest of a promoted block's slot is only
// address space, so it does not count.
func waste(size uint64, class uint8) uint64 {
	if size == 0 || class > core.MaxClass {
		return 0
	}
	return 1<<(class&63) - size
}

func (a *analysis) fold(ops []blocks.Op) error {
	var current trace.ThreadID
	var t *thread
	for i := range ops {
		if i%512 == 0 && len(a.blocks) > 1<<15 {
			a.warm(ops[i:min(i+512, len(ops))])
		}
		op := &ops[i]
		if op.Time >= a.timeline.next {
			a.timeline.advance(op.Time, a)
		}
		if op.Thread != current && op.Kind <= blocks.Forget {
			current, t = op.Thread, a.thread(op.Thread)
		}
		switch op.Kind {
		case blocks.Alloc, blocks.Adopt:
			a.alloc(op, t)
		case blocks.Realloc:
			a.realloc(op, t)
		case blocks.Free, blocks.Forget:
			a.free(op, t)
		case blocks.RSS:
			a.summary.RecordedRSSBytes = max(a.summary.RecordedRSSBytes, op.Size)
			a.timeline.sampleRSS(op.Size)
		}
	}
	if len(ops) > 0 {
		a.timeline.last = ops[len(ops)-1].Time
	}
	return nil
}

// warm loads the blocks that some operations will need, so that the cache misses overlap.
func (a *analysis) warm(ops []blocks.Op) {
	var sum uint32
	for i := range ops {
		if id := int(ops[i].Block); id < len(a.blocks) {
			sum += a.blocks[id].cell
		}
	}
	a.warmed = sum
}

func (a *analysis) thread(id trace.ThreadID) *thread {
	if a.threads = dense.Reach(a.threads, int(id)); a.threads[id].model == nil {
		a.threads[id].model = a.model.NewThread()
		a.summary.Threads++
	}
	return &a.threads[id]
}

func (a *analysis) alloc(op *blocks.Op, t *thread) {
	if int(op.Block) >= len(a.blocks) {
		a.blocks = dense.Reach(a.blocks, int(op.Block))
	}
	b := &a.blocks[op.Block]
	b.slot, b.growth = 0, 0
	c := a.enter(op, b, 0)
	if c.AllocatedBytes += op.Size; op.Kind == blocks.Alloc {
		c.Allocs++
	} else {
		c.Reallocs++
	}
	if t.latest = op.Block; op.Size > 0 {
		a.place(op, b, t, t.model.Alloc(op.Size, op.Align()), int(c.class))
	}
}

func (a *analysis) realloc(op *blocks.Op, t *thread) {
	b := &a.blocks[op.Block]
	before := a.leave(op, b)
	old, oldClass, oldThread, history := b.slot, before.class, before.thread, a.growers.history(b)
	c := a.enter(op, b, oldClass)
	c.Reallocs++
	c.AllocatedBytes += op.Size - min(op.Size, op.OldSize)

	wanted := int(c.class)
	slot := t.model.Realloc(old, op.Size, op.Align())
	if old != 0 && slot != old {
		wanted = a.grower.Promote(wanted)
	}
	if slot != old && slot != 0 && old != 0 {
		a.classes.release(old, oldThread != op.Thread)
	}
	if slot == old && old != 0 {
		a.classes.touch(slot, op.Size)
	} else if op.Size > 0 {
		a.place(op, b, t, slot, wanted)
	}
	a.growers.realloc(op, history, c, oldClass, old, slot, wanted)
}

// place gives a block the slot that the model returned for a request in the wanted class.
func (a *analysis) place(op *blocks.Op, b *block, t *thread, slot core.Offset, wanted int) {
	if slot == 0 {
		if history := a.growers.history(b); !history.refused {
			history.refused = true
			a.classes.failures.add(op, wanted)
		}
		return
	}
	b.slot = slot
	if failovers := t.model.Contention().Failovers; failovers != t.failovers {
		t.failovers = failovers
		a.classes.slabOverflows.add(op, slot.Class())
	}
	a.classes.take(op, slot, wanted)
}

func (a *analysis) free(op *blocks.Op, t *thread) {
	b := &a.blocks[op.Block]
	c := a.leave(op, b)
	if op.Kind == blocks.Free {
		if a.summary.Frees++; t.latest == op.Block {
			c.ShortLivedBlocks++
		}
	}
	if b.slot != 0 {
		t.model.Free(b.slot)
		a.classes.release(b.slot, op.Kind == blocks.Free && c.thread != op.Thread)
	}
	if b.cell = 0; b.growth != 0 {
		a.growers.end(b, c.class)
	}
}

// enter counts a block, at its new size, under the calling stack.
func (a *analysis) enter(op *blocks.Op, b *block, oldClass uint8) *cell {
	class := uint8(core.Class(op.Size, op.Align()))
	key := uint64(op.Stack)<<32 | uint64(op.Thread)<<8 | uint64(class)
	if b.cell = a.cellIDs.Get(key); b.cell == 0 {
		b.cell = uint32(len(a.cells))
		a.cells = dense.Reach(a.cells, len(a.cells))
		a.cells[b.cell] = cell{stack: op.Stack, thread: op.Thread, class: class}
		a.cellIDs.Put(key, b.cell)
	}
	c, lost := &a.cells[b.cell], waste(op.Size, class)
	c.settle(a.peaks)
	c.live.blocks++
	c.live.bytes += op.Size
	if c.live.waste += lost; class != oldClass { // or a buffer that grows by a byte would count at every step
		c.WasteBytes += lost
	}
	if lost > c.worstWaste() {
		c.WorstFitBytes, c.WorstFitSlotBytes = op.Size, op.Size+lost
	}
	if a.live += op.Size; a.live > a.timeline.current.heap {
		a.timeline.current.heap = a.live
		if a.live > a.summary.PeakBytes {
			a.summary.PeakBytes, a.summary.PeakTime = a.live, op.Time
			a.peaks++
		}
	}
	return c
}

func (a *analysis) leave(op *blocks.Op, b *block) *cell {
	c := &a.cells[b.cell]
	c.settle(a.peaks)
	c.live.blocks--
	c.live.bytes -= op.OldSize
	c.live.waste -= waste(op.OldSize, c.class)
	a.live -= op.OldSize
	return c
}
