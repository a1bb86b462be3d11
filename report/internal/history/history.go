// Package history keeps what each stack held over time, and tells growth from the other shapes that this can have.
package history

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/heap"
)

// mostSpans bounds a history. When it is full, pairs merge.
const mostSpans = 128

// A History cuts one process's run into equal spans, however long that turns out to be.
type History struct {
	// KeepsCalls has it count what each stack allocates, and keep the changes of stacks that ended a span with what they began it with.
	KeepsCalls bool

	Start, Width, End int64
	Spans             []Span
	Gap               int64 // the time of the latest, or zero
	HasGap            bool

	open   Span
	next   int64    // when the open span ends
	places []uint32 // by StackID: its index in the open span's changes, plus one
}

// A Span holds what happened in it.
type Span struct {
	Changes []Change
	Calls   uint64
	RSS     uint64 // the latest sample
}

// A Change is one stack's part of a span.
type Change struct {
	Stack     trace.StackID
	Reallocs  bool
	Calls     heap.Count // that allocate; this and the next need KeepsCalls
	Allocated uint64     // bytes
	Live      int64      // how many more bytes it holds than before
}

// Add takes the next operations.
func (h *History) Add(batch *heap.Batch, interval blocks.Interval) {
	ops, steps := batch.Ops, batch.Steps[:len(batch.Ops)]
	for i := 0; i < len(ops); i++ {
		if interval == 0 && !h.KeepsCalls {
			if i += h.addUsual(ops[i:], steps[i:]); i == len(ops) {
				break
			}
		}
		h.addOne(&ops[i], steps[i].OldStack, interval)
	}
}

// addUsual takes the leading allocations and frees whose stacks have a part in the open span, and returns
// how many those were. It has no branch on which is which, since one of the two sizes is zero.
func (h *History) addUsual(ops []blocks.Op, steps []heap.Step) (count int) {
	places, changes, next := h.places, h.open.Changes, h.next
	for steps = steps[:len(ops)]; count < len(ops); count++ {
		op, stack := &ops[count], steps[count].OldStack
		if entered := op.Stack; op.Kind == blocks.Alloc {
			stack = entered
		}
		const usualKinds = 1<<blocks.Alloc | 1<<blocks.Free
		if usualKinds>>(op.Kind&63)&uint64(1) == 0 || op.Time >= next || int(stack) >= len(places) || places[stack] == 0 {
			break
		}
		changes[places[stack]-1].Live += int64(op.Size - op.OldSize)
	}
	if count > 0 {
		h.End, h.open.Calls = ops[count-1].Time, h.open.Calls+uint64(count)
	}
	return count
}

func (h *History) addOne(op *blocks.Op, oldStack trace.StackID, interval blocks.Interval) {
	if op.Kind == blocks.End && h.HasGap { // recording may have been off until then
		return
	} else if op.Time >= h.next {
		h.advance(op.Time)
	}
	h.End = op.Time
	if !op.Kind.HasBlock() {
		h.note(op)
		return
	}
	h.open.Calls++
	size, oldSize, calls := op.Size, op.OldSize, heap.One
	if interval != 0 {
		size, oldSize, calls = interval.Scale(size, size), interval.Scale(oldSize, oldSize), heap.Blocks(interval, size)
	}
	if !op.Kind.Begins() {
		h.change(oldStack).Live -= int64(oldSize)
	}
	if op.Kind.Ends() {
		return
	}
	c := h.change(op.Stack)
	c.Live += int64(size)
	c.Reallocs = c.Reallocs || op.Kind != blocks.Alloc
	if h.KeepsCalls {
		c.Calls += calls
		c.Allocated += size - min(size, oldSize)
	}
}

func (h *History) note(op *blocks.Op) {
	if op.Kind == blocks.RSS {
		h.open.RSS = op.Size
	} else if op.Kind == blocks.Gap {
		h.Gap, h.HasGap = op.Time, true
	}
}

// change returns a stack's part of the open span.
func (h *History) change(stack trace.StackID) *Change {
	if int(stack) < len(h.places) && h.places[stack] != 0 {
		return &h.open.Changes[h.places[stack]-1]
	}
	return h.addChange(stack)
}

func (h *History) addChange(stack trace.StackID) *Change {
	h.open.Changes = append(h.open.Changes, Change{Stack: stack})
	h.places = dense.Reach(h.places, int(stack))
	h.places[stack] = uint32(len(h.open.Changes))
	return &h.open.Changes[len(h.open.Changes)-1]
}

// closeSpan returns the open one, and starts another.
func (h *History) closeSpan() Span {
	closed := Span{Calls: h.open.Calls, RSS: h.open.RSS}
	for _, c := range h.open.Changes {
		h.places[c.Stack] = 0
		if c.Live != 0 || h.KeepsCalls {
			closed.Changes = append(closed.Changes, c)
		}
	}
	h.open.Changes, h.open.Calls = h.open.Changes[:0], 0
	return closed
}

func (h *History) advance(time int64) {
	if h.Width == 0 {
		h.Start, h.Width = time, firstWidth
	}
	for (time-h.Start)/h.Width > int64(len(h.Spans)) {
		h.Spans = append(h.Spans, h.closeSpan())
		if len(h.Spans) == mostSpans {
			h.halve()
		}
	}
	h.next = h.Start + int64(len(h.Spans)+1)*h.Width
}

const firstWidth = 16 // µs

// halve uses the open span, which is empty, to add each pair up.
func (h *History) halve() {
	for i, span := range h.Spans {
		for _, more := range span.Changes {
			c := h.change(more.Stack)
			c.Live, c.Calls, c.Allocated, c.Reallocs = c.Live+more.Live, c.Calls+more.Calls, c.Allocated+more.Allocated, c.Reallocs || more.Reallocs
		}
		h.open.Calls, h.open.RSS = h.open.Calls+span.Calls, span.RSS
		if i%2 == 1 {
			h.Spans[i/2] = h.closeSpan()
		}
	}
	clear(h.Spans[mostSpans/2:])
	h.Spans, h.Width = h.Spans[:mostSpans/2], 2*h.Width
}

// Finish closes the last span, which is shorter than the rest.
func (h *History) Finish() {
	h.Spans = append(h.Spans, h.closeSpan())
	h.places, h.open = nil, Span{}
}

// A Series is what some stacks held at the end of each span.
type Series struct {
	Live     []int64
	Reallocs bool
}

// Sum adds up the stacks that have the same key. It leaves out those whose key is the zero value.
func Sum[Key comparable](h *History, keyOf func(trace.StackID) Key) map[Key]*Series {
	sums := map[Key]*Series{}
	var none Key
	for i, span := range h.Spans {
		for _, c := range span.Changes {
			key := keyOf(c.Stack)
			if key == none {
				continue
			}
			s := sums[key]
			if s == nil {
				s = &Series{Live: make([]int64, len(h.Spans))}
				sums[key] = s
			}
			s.Live[i], s.Reallocs = s.Live[i]+c.Live, s.Reallocs || c.Reallocs
		}
	}
	for _, s := range sums {
		for i := 1; i < len(s.Live); i++ {
			s.Live[i] += s.Live[i-1]
		}
	}
	return sums
}
