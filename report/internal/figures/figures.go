// Package figures follows each block through the smalloc model, and keeps what a report says of
// smalloc: the growers, the pressure on each class, and how near it came to running out.
package figures

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// Figures are those of one process under one set of rules. Read them after Finish.
type Figures struct {
	Growers  Growers
	Pressure Pressure
	Timeline heap.Timeline[Moment]

	model   *core.Model
	grower  core.Grower
	slots   []core.Offset // by block; zero if it has none
	threads []*thread     // by ID; nil before its first call and after its end
	costs   []Cost        // by heap.CellID
}

type thread struct {
	model     *core.ModelThread
	failovers uint64
}

// A Cost is what smalloc makes of the calls in one of the heap's cells.
type Cost struct {
	WasteBytes                      uint64 // lost to rounding up, over all time
	WorstFit, WorstFitSlot          uint64 // the request that lost most, and its slot's size
	Moved, Promotions, Hits, Copied uint64
}

func (c *Cost) noteFit(size, slot uint64) {
	if slot-size > c.WorstFitSlot-c.WorstFit {
		c.WorstFit, c.WorstFitSlot = size, slot
	}
}

func (c *Cost) add(more Cost) {
	c.WasteBytes += more.WasteBytes
	c.Moved += more.Moved
	c.Promotions += more.Promotions
	c.Hits += more.Hits
	c.Copied += more.Copied
	c.noteFit(more.WorstFit, more.WorstFitSlot)
}

// New takes rules that are valid, and have a Grower.
func New(rules core.Config, pageSize uint64) *Figures {
	model, _ := core.NewModel(rules)
	return &Figures{model: model, grower: *rules.Grower, Growers: Growers{Chains: map[Chain]uint64{}},
		Pressure: Pressure{Footprint: accounts.NewFootprint(pageSize)}}
}

// Cost returns a cell's.
func (f *Figures) Cost(id heap.CellID) *Cost {
	if int(id) >= len(f.costs) {
		f.costs = dense.Reach(f.costs, int(id))
	}
	return &f.costs[id]
}

// PeakWaste is what rounding up lost of a cell's blocks at the heap's peak. The rest of a promoted
// block's slot is only address space, so it does not count.
func PeakWaste(cell *heap.Cell) uint64 {
	if cell.Empty || cell.Bucket > core.MaxClass {
		return 0
	}
	return cell.AtPeak.Blocks.Whole()<<cell.Bucket - cell.AtPeak.Bytes
}

// Add takes the next operations.
func (f *Figures) Add(batch *heap.Batch) {
	for _, fold := range batch.Folded {
		folded := *f.Cost(fold.From)
		f.Cost(fold.Into).add(folded)
		f.costs[fold.From] = Cost{}
	}
	var running trace.ThreadID
	var t *thread
	ops, steps := batch.Ops, batch.Steps[:len(batch.Ops)]
	f.warm(ops)
	for i := range ops {
		op, step := &ops[i], &steps[i]
		if f.Timeline.IsDue(op.Time) {
			f.Timeline.Advance(op.Time, f.Pressure.closeSpan)
		}
		if op.Thread != running && op.Kind.HasBlock() {
			running, t = op.Thread, f.thread(op.Thread)
		}
		f.Pressure.shortfalls.prepare()
		switch {
		case op.Kind.Begins():
			f.alloc(op, step, t)
		case op.Kind == blocks.Realloc:
			f.realloc(op, step, t)
		case op.Kind.HasBlock():
			f.free(op, step, t)
		case op.Kind == blocks.ThreadEnd && int(op.Thread) < len(f.threads):
			f.threads[op.Thread] = nil
		}
	}
}

// Finish closes the books on the blocks that are still live.
func (f *Figures) Finish() {
	f.Growers.endAll()
	f.Timeline = f.Timeline.With(f.Pressure.closeSpan())
	f.Pressure.finish()
}

func (f *Figures) warm(ops []blocks.Op) {
	if len(f.slots) > dense.Cached {
		last := blocks.ID(len(f.slots) - 1)
		dense.Warm(len(ops), func(i int) uint64 { return uint64(f.slots[min(ops[i].Block, last)]) })
	}
}

func (f *Figures) thread(id trace.ThreadID) *thread {
	f.threads = dense.Reach(f.threads, int(id))
	if f.threads[id] == nil {
		f.threads[id] = &thread{model: f.model.NewThread()}
	}
	return f.threads[id]
}

// countWaste returns the class that a request needs.
func (f *Figures) countWaste(op *blocks.Op, step *heap.Step) (class int) {
	class = core.Class(op.Size, op.Align())
	if op.Size == 0 || class > core.MaxClass {
		return class
	}
	cost, slotSize := f.Cost(step.Cell), uint64(1)<<(class&63)
	cost.noteFit(op.Size, slotSize)
	if class != int(step.OldBucket) { // or a buffer that grows by a byte would count at every step
		cost.WasteBytes += slotSize - op.Size
	}
	return class
}

func (f *Figures) alloc(op *blocks.Op, step *heap.Step, t *thread) {
	if int(op.Block) >= len(f.slots) {
		f.slots = dense.Ahead(f.slots, int(op.Block))
	}
	slot, class := t.model.Alloc(op.Size, op.Align()), core.Class(op.Size, op.Align())
	f.slots[op.Block] = slot
	p := &f.Pressure
	isUsual := slot.Class() == class && t.model.Contention().Failovers == t.failovers && int(step.Cell) < len(f.costs)
	if !isUsual {
		if f.countWaste(op, step); op.Size > 0 {
			f.place(op, t, slot, class)
		}
		return
	}
	// This is what those two come to, when the slot is from the list that was tried first.
	class = slot.Class() // the same, but the compiler knows its bounds
	cost, slotSize := &f.costs[step.Cell], uint64(1)<<class
	cost.noteFit(op.Size, slotSize)
	cost.WasteBytes += slotSize - op.Size
	p.take(class)
	if !p.Footprint.Covers(p.dirty(slot), class, slot.Slot()) {
		p.touch(op, slot)
	}
}

func (f *Figures) realloc(op *blocks.Op, step *heap.Step, t *thread) {
	old, history := f.slot(op.Block), f.history(op.Block)
	m := move{from: old, oldClass: int(step.OldBucket), needed: f.countWaste(op, step)}
	m.to, m.wanted = t.model.Realloc(old, op.Size, op.Align()), m.needed
	if old != 0 && m.to != old {
		m.wanted = f.grower.Promote(m.needed)
		if m.to != 0 {
			f.Pressure.release(old.Class(), step.OldThread != op.Thread)
		}
	}
	if old != 0 && m.to == old {
		f.Pressure.touch(op, old)
	} else if op.Size > 0 {
		f.place(op, t, m.to, m.wanted)
	}
	f.Growers.realloc(op, m, history, f.Cost(step.Cell))
}

// place gives a block the slot that the model returned for a request in the wanted class.
func (f *Figures) place(op *blocks.Op, t *thread, slot core.Offset, wanted int) {
	if slot == 0 {
		if history := f.history(op.Block); !history.refused {
			history.refused = true
			f.Pressure.Failures.add(op, wanted)
		}
		return
	}
	f.slots[op.Block] = slot | f.slots[op.Block]&hasHistory
	if failovers := t.model.Contention().Failovers; failovers != t.failovers {
		t.failovers = failovers
		f.Pressure.SlabOverflows.add(op, slot.Class())
	}
	if slot.Class() > wanted {
		f.Pressure.ClassOverflows.add(op, wanted)
	}
	f.Pressure.take(slot.Class())
	f.Pressure.touch(op, slot)
}

func (f *Figures) free(op *blocks.Op, step *heap.Step, t *thread) {
	if slot := f.slot(op.Block); slot != 0 {
		t.model.Free(slot)
		f.Pressure.release(slot.Class(), op.Kind == blocks.Free && step.OldThread != op.Thread)
	}
	if f.slots[op.Block]&hasHistory != 0 {
		f.Growers.end(op.Block)
	}
}

// Few blocks are ever reallocated or refused. This bit, which no offset has, marks those that were,
// so that freeing any other needs no look for a history.
const hasHistory core.Offset = 1 << 63

func (f *Figures) slot(block blocks.ID) core.Offset { return f.slots[block] &^ hasHistory }

// history returns a block's, and starts one if it has none.
func (f *Figures) history(block blocks.ID) *history {
	if f.slots[block]&hasHistory == 0 {
		f.Growers.begin(block, f.slots[block].Class())
		f.slots[block] |= hasHistory
	}
	return f.Growers.historyOf(block)
}
