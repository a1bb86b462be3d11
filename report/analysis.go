package report

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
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
	cellIDs intmap.Map

	summary Summary
	live    uint64 // bytes
	peaks   uint64 // how many times the peak has risen

	growers  growerAnalysis
	classes  classAnalysis
	timeline timeline
}

type block struct {
	slot   core.Offset // zero if it has none
	size   uint64
	cell   uint32
	thread trace.ThreadID
	growth
	class   uint8 // the one its size needs
	live    bool
	refused bool
}

type thread struct {
	model     *core.ModelThread
	failovers uint64
	latest    uint32 // the block it allocated last
}

// An amount is what some blocks hold.
type amount struct{ blocks, bytes, waste uint64 }

// A cell holds the figures of one stack, on one thread, in one class: one sample of a profile.
type cell struct {
	live, atPeak amount
	peaks        uint64 // analysis.peaks when atPeak was saved
	Usage
	stack  trace.StackID
	thread trace.ThreadID
	class  uint8
}

// settle brings atPeak up to date. A cell that has not changed since the latest peak holds what
// it held then, so a new peak costs nothing until a cell changes, and all cells describe one moment.
func (c *cell) settle(peaks uint64) {
	if c.peaks != peaks {
		c.atPeak, c.peaks = c.live, peaks
	}
}

// waste is what rounding up to a class loses. The rest of a promoted block's slot is only
// address space, so it does not count.
func (b *block) waste() uint64 {
	if b.size == 0 || b.class > core.MaxClass {
		return 0
	}
	return 1<<b.class - b.size
}

func (a *analysis) fold(ops []blocks.Op) error {
	for i := range ops {
		op := &ops[i]
		if op.Time >= a.timeline.next {
			a.timeline.advance(op.Time, a)
		}
		switch op.Kind {
		case blocks.Alloc, blocks.Adopt:
			a.alloc(op)
		case blocks.Realloc:
			a.realloc(op)
		case blocks.Free, blocks.Forget:
			a.free(op)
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

func (a *analysis) thread(id trace.ThreadID) *thread {
	if int(id) >= len(a.threads) || a.threads[id].model == nil {
		a.threads = reach(a.threads, int(id))
		a.threads[id].model = a.model.NewThread()
		a.summary.Threads++
	}
	return &a.threads[id]
}

// reach extends a slice with zeros until it has the index.
func reach[T any](s []T, index int) []T {
	if index < len(s) {
		return s
	}
	return append(s, make([]T, index+1-len(s))...)
}

func (a *analysis) alloc(op *blocks.Op) {
	a.blocks = reach(a.blocks, int(op.Block))
	b, t := &a.blocks[op.Block], a.thread(op.Thread)
	*b = block{live: true}
	c := a.enter(op, b)
	if c.AllocatedBytes += op.Size; op.Kind == blocks.Alloc {
		c.Allocs++
	} else {
		c.Reallocs++
	}
	if t.latest = op.Block; op.Size > 0 {
		a.place(op, b, t, t.model.Alloc(op.Size, op.Align()), int(b.class))
		b.plainClass = uint8(b.slot.Class())
	}
}

func (a *analysis) realloc(op *blocks.Op) {
	b, t := &a.blocks[op.Block], a.thread(op.Thread)
	old, oldClass := b.slot, b.class
	a.leave(b)
	c := a.enter(op, b)
	c.Reallocs++
	c.AllocatedBytes += op.Size - min(op.Size, op.OldSize)

	wanted := int(b.class)
	slot := t.model.Realloc(old, op.Size, op.Align())
	if old != 0 && slot != old {
		wanted = a.grower.Promote(wanted)
	}
	if slot != old && slot != 0 && old != 0 {
		a.classes.release(old, b.thread != op.Thread)
	}
	if slot == old && old != 0 {
		a.classes.touch(slot, op.Size)
	} else if op.Size > 0 {
		a.place(op, b, t, slot, wanted)
	}
	a.growers.realloc(op, b, c, oldClass, old, slot, wanted)
}

// place gives a block the slot that the model returned for a request in the wanted class.
func (a *analysis) place(op *blocks.Op, b *block, t *thread, slot core.Offset, wanted int) {
	if slot == 0 {
		if !b.refused {
			a.classes.failures.add(op, wanted)
		}
		b.refused = true
		return
	}
	b.slot, b.thread = slot, op.Thread
	if failovers := t.model.Contention().Failovers; failovers != t.failovers {
		t.failovers = failovers
		a.classes.slabOverflows.add(op, slot.Class())
	}
	a.classes.take(op, slot, wanted)
}

func (a *analysis) free(op *blocks.Op) {
	b, t := &a.blocks[op.Block], a.thread(op.Thread)
	c := a.leave(b)
	if op.Kind == blocks.Free {
		if a.summary.Frees++; t.latest == op.Block {
			c.ShortLivedBlocks++
		}
	}
	if b.slot != 0 {
		t.model.Free(b.slot)
		a.classes.release(b.slot, op.Kind == blocks.Free && b.thread != op.Thread)
	}
	if b.live = false; b.classes != 0 || b.unpaid {
		a.growers.end(b)
	}
}

// enter counts a block, at its new size, under the calling stack.
func (a *analysis) enter(op *blocks.Op, b *block) *cell {
	oldClass := b.class
	b.size, b.class = op.Size, uint8(core.Class(op.Size, op.Align()))
	waste := b.waste()
	key := uint64(op.Stack)<<32 | uint64(op.Thread)<<8 | uint64(b.class)
	if b.cell = a.cellIDs.Get(key); b.cell == 0 {
		b.cell = uint32(len(a.cells))
		a.cells = append(a.cells, cell{stack: op.Stack, thread: op.Thread, class: b.class})
		a.cellIDs.Put(key, b.cell)
	}
	c := &a.cells[b.cell]
	c.settle(a.peaks)
	c.live = amount{c.live.blocks + 1, c.live.bytes + b.size, c.live.waste + waste}
	if b.class != oldClass { // or a buffer that grows by a byte would count at every step
		c.WasteBytes += waste
	}
	if waste > c.worstWaste() {
		c.WorstFitBytes, c.WorstFitSlotBytes = b.size, b.size+waste
	}
	if a.live += b.size; a.live > a.timeline.current.heap {
		a.timeline.current.heap = a.live
		if a.live > a.summary.PeakBytes {
			a.summary.PeakBytes, a.summary.PeakTime = a.live, op.Time
			a.peaks++
		}
	}
	return c
}

func (a *analysis) leave(b *block) *cell {
	c := &a.cells[b.cell]
	c.settle(a.peaks)
	c.live = amount{c.live.blocks - 1, c.live.bytes - b.size, c.live.waste - b.waste()}
	a.live -= b.size
	return c
}
