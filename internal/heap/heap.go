// Package heap keeps the statistics that any heap has, whatever its allocator: totals, what each
// stack holds, and a timeline. They are fed operation by operation, can be read at any moment, and
// can be merged over processes. Their memory follows the live blocks, the live threads and the
// distinct stacks.
package heap

import (
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// Stats follows one process's heap. The zero value is ready to use.
type Stats struct {
	// Interval is that of a sampled trace, whose blocks each stand for many.
	Interval blocks.Interval

	cellOf  []CellID // by block; zero if it is not live
	cells   []cell   // from 1
	byKey   intmap.Map[CellID]
	cellIDs dense.Numbers[CellID]
	threads []*thread // by ID; nil before its first call and after its end
	folding

	totals   Totals // but for what the cells add up to
	live     uint64 // bytes
	peaks    uint64 // how many times the peak has risen
	timeline Timeline[Moment]
	current  Moment // the highest so far in the timeline's open span

	unwanted Batch
}

type thread struct {
	latest blocks.ID // the block that it allocated last
	cells  []CellID
}

// A CellID names a cell for as long as it lasts. See [Batch.Folded].
type CellID uint32

type cell struct {
	Cell
	peaks uint64 // Stats.peaks when AtPeak was saved

	// If its thread has ended, it may be due for folding; see fold.go.
	ended    bool
	namesake trace.ThreadID
}

// settle brings AtPeak up to date. A cell that has not changed since the latest peak holds what it
// held then, so a new peak costs nothing until a cell changes, and all cells describe one moment.
func (c *cell) settle(peaks uint64) {
	if c.peaks != peaks {
		c.AtPeak.Blocks, c.AtPeak.Bytes, c.peaks = c.Live.Blocks, c.Live.Bytes, peaks
	}
}

func (c *cell) gain(amount Amount, peaks uint64) {
	c.settle(peaks)
	c.Live.Blocks += amount.Blocks
	c.Live.Bytes += amount.Bytes
}

func (c *cell) lose(amount Amount, peaks uint64) {
	c.settle(peaks)
	c.Live.Blocks -= amount.Blocks
	c.Live.Bytes -= amount.Bytes
}

// A Batch is some operations, and where the statistics put them. An analysis that keeps figures of
// its own for each cell takes this in place of the bare operations.
type Batch struct {
	Folded []Fold // before these operations
	Ops    []blocks.Op
	Steps  []Step // one for each of Ops
}

// A Step says where an operation's block was before it, and where it is afterwards.
type Step struct {
	Cell      CellID // zero if it is no longer live
	OldThread trace.ThreadID
	OldStack  trace.StackID
	OldBucket uint8 // zero if it is new
}

// Add takes the next operations.
func (s *Stats) Add(ops []blocks.Op) { s.AddTo(&s.unwanted, ops) }

// AddTo is like Add, and describes what it did in a batch, whose space it uses again.
func (s *Stats) AddTo(batch *Batch, ops []blocks.Op) {
	batch.Folded = s.foldEnded(batch.Folded[:0])
	batch.Ops, batch.Steps = ops, slices.Grow(batch.Steps[:0], len(ops))[:len(ops)]
	var running trace.ThreadID
	var t *thread
	for i, warmed := 0, 0; i < len(ops); i++ {
		if i >= warmed {
			warmed = min(i+warmEvery, len(ops))
			s.warm(ops[i:warmed])
		}
		if running != 0 && s.Interval == 0 {
			if i += s.addUsual(ops[i:warmed], batch.Steps[i:], running, t); i == len(ops) {
				break
			}
		}
		op, step := &ops[i], &batch.Steps[i]
		*step = Step{}
		if s.timeline.IsDue(op.Time) {
			s.timeline.Advance(op.Time, s.closeSpan)
		}
		if op.Thread != running && op.Kind.HasBlock() {
			running, t = op.Thread, s.thread(op.Thread)
		}
		switch op.Kind {
		case blocks.Alloc, blocks.Adopt:
			s.alloc(op, step, t)
		case blocks.Realloc:
			s.realloc(op, step, t)
		case blocks.Free, blocks.Forget:
			s.free(op, step, t)
		case blocks.ThreadEnd:
			s.endThread(op)
			running = 0
		case blocks.RSS:
			s.totals.RSS = op.Size
			s.totals.PeakRSS, s.current.RSS = max(s.totals.PeakRSS, op.Size), max(s.current.RSS, op.Size)
		}
	}
	if len(ops) > 0 {
		s.totals.Start, s.totals.End = s.timeline.Start, ops[len(ops)-1].Time
	}
}

func (s *Stats) closeSpan() Moment {
	closed := s.current
	s.current = Moment{Heap: s.live, RSS: s.totals.RSS}
	return closed
}

func (s *Stats) thread(id trace.ThreadID) *thread {
	s.threads = dense.Reach(s.threads, int(id))
	if s.threads[id] == nil {
		s.threads[id] = &thread{}
		s.totals.Threads++
	}
	return s.threads[id]
}

// amount returns what one block stands for.
func (s *Stats) amount(size uint64) Amount {
	if s.Interval == 0 {
		return Amount{One, size}
	}
	return s.weighed(size)
}

func (s *Stats) weighed(size uint64) Amount {
	return Amount{Blocks(s.Interval, size), s.Interval.Scale(size, size)}
}

func (s *Stats) alloc(op *blocks.Op, step *Step, t *thread) {
	if int(op.Block) >= len(s.cellOf) {
		s.cellOf = dense.Ahead(s.cellOf, int(op.Block))
	}
	amount := s.amount(op.Size)
	c := s.enter(op, step, t, amount)
	if op.Kind == blocks.Alloc || s.Interval == 0 { // see blocks.Op.Growth
		c.AllocatedBytes += amount.Bytes
	}
	if op.Kind == blocks.Alloc {
		c.Allocs += amount.Blocks
	} else {
		c.Reallocs += amount.Blocks
	}
	t.latest = op.Block
}

func (s *Stats) realloc(op *blocks.Op, step *Step, t *thread) {
	before, after := s.amount(op.OldSize), s.amount(op.Size)
	s.leave(op, step, before)
	c := s.enter(op, step, t, after)
	c.Reallocs += after.Blocks
	if s.Interval == 0 {
		c.AllocatedBytes += op.Growth()
	} else {
		c.AllocatedBytes += s.Interval.Scale(op.Growth(), op.OldSize)
	}
}

func (s *Stats) free(op *blocks.Op, step *Step, t *thread) {
	amount := s.amount(op.OldSize)
	c := s.leave(op, step, amount)
	s.cellOf[op.Block] = 0
	if op.Kind == blocks.Free {
		s.totals.Frees += amount.Blocks
		if t.latest == op.Block && s.Interval == 0 {
			c.ShortLived += amount.Blocks
		}
	} else if growth := op.Growth(); growth > 0 {
		id := s.cellFor(Key{Stack: op.Stack, Thread: op.Thread, Bucket: Bucket(op.OldSize+growth, 1)}, t)
		s.cells[id].AllocatedBytes += s.Interval.Scale(growth, op.OldSize)
	}
}

// Bucket returns the log2 of the power of two that holds a request. The least is 2.
func Bucket(size, align uint64) uint8 { return uint8(bits.Len64(max(size, align, 4) - 1)) }

// enter counts a block, at its new size, under the calling stack.
func (s *Stats) enter(op *blocks.Op, step *Step, t *thread, amount Amount) *cell {
	id := s.cellFor(Key{Stack: op.Stack, Thread: op.Thread, Bucket: Bucket(op.Size, op.Align()), Empty: op.Size == 0}, t)
	s.cellOf[op.Block], step.Cell = id, id
	c := &s.cells[id]
	c.gain(amount, s.peaks)
	s.rise(amount.Bytes, op.Time)
	return c
}

func (s *Stats) rise(bytes uint64, time int64) {
	s.live += bytes
	if s.live > s.current.Heap {
		s.current.Heap = s.live
		if s.live > s.totals.AtPeak.Bytes {
			s.totals.AtPeak.Bytes, s.totals.PeakTime = s.live, time
			s.peaks++
		}
	}
}

func (s *Stats) leave(op *blocks.Op, step *Step, amount Amount) *cell {
	id := s.cellOf[op.Block]
	c := &s.cells[id]
	step.OldThread, step.OldStack, step.OldBucket = c.Thread, c.Stack, c.Bucket
	c.lose(amount, s.peaks)
	s.live -= amount.Bytes
	if c.ended && c.Live.Blocks == 0 {
		s.ripe = append(s.ripe, id)
	}
	return c
}

func (s *Stats) cellFor(key Key, t *thread) CellID {
	id := s.byKey.Get(key.packed())
	if id == 0 {
		id = s.addCell(key)
		t.cells = append(t.cells, id)
	}
	return id
}

func (s *Stats) addCell(key Key) CellID {
	id := s.cellIDs.Take()
	s.cells = dense.Reach(s.cells, int(id))
	s.cells[id] = cell{Cell: Cell{ID: id, Key: key}, peaks: s.peaks}
	s.byKey.Put(key.packed(), id)
	return id
}
