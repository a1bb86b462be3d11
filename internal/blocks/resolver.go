// Package blocks turns one process's recorded addresses into operations on numbered blocks.
// Whatever the trace holds, the operations are consistent: each block is allocated, reallocated
// any number of times, and then perhaps released, after which its number is used again.
package blocks

import (
	"math/bits"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/intmap"
)

// A Kind says what an Op does.
type Kind uint8

const (
	Alloc     Kind = iota // a call returned a new block
	Adopt                 // a realloc returned a block that we had not seen
	Realloc               // from OldSize to Size
	Free                  // of OldSize bytes
	Forget                // like Free, for a block that went away unseen
	ThreadEnd             // no block
	RSS                   // no block; Size is the sample
)

// An Op is one step in the life of a heap.
type Op struct {
	Kind       Kind
	Zeroed     bool
	AlignShift uint8
	Block      uint32 // from 1, and below the most blocks ever live plus one
	Thread     trace.ThreadID
	Stack      trace.StackID
	Size       uint64
	OldSize    uint64
	Time       int64
	Position   uint64
}

// Align returns the alignment that the call asked for, or 1.
func (op *Op) Align() uint64 { return 1 << (op.AlignShift & 63) }

// Tally counts the events that became no plain operation.
type Tally struct {
	FailedCalls uint64 // returned null in the recording
	Inherited   uint64 // frees and reallocs of blocks from before a gap
	Unknown     uint64 // the same, with no gap to explain them
	Replaced    uint64 // addresses returned while live
	Forgotten   uint64 // blocks that were live at a gap
}

// maxSize keeps sums of sizes from overflowing. No call that succeeded was for more.
const maxSize = 1 << 47

type block struct {
	size  uint64
	live  bool
	shown bool // the filter let it through
}

type resizing struct {
	thread trace.ThreadID
	addr   uint64
}

type resolver struct {
	Tally
	filter    filter
	byAddress intmap.Map
	resizing  map[resizing]uint32
	blocks    []block
	spare     []uint32
	gapped    bool
	ops       []Op
}

func (r *resolver) resolve(events []trace.Event) {
	if r.byAddress.Large() {
		for i := range events {
			r.byAddress.Touch(events[i].Addr)
		}
	}
	for i := range events {
		e := &events[i]
		if e.Time > r.filter.to {
			return
		}
		switch e.Kind {
		case trace.Malloc, trace.Calloc, trace.Memalign:
			r.alloc(e, Alloc)
		case trace.Free:
			if id := r.byAddress.Take(e.Addr); id != 0 {
				r.release(e, id, Free)
			} else if e.Addr != 0 {
				r.unseen(e)
			}
		case trace.Realloc:
			r.realloc(e)
		case trace.Resizing:
			if id := r.byAddress.Take(e.Addr); id != 0 {
				r.resizing[resizing{e.Thread, e.Addr}] = id
			}
		case trace.Gap:
			r.gap(e)
		case trace.ThreadEnd:
			r.ops = append(r.ops, Op{Kind: ThreadEnd, Thread: e.Thread, Time: e.Time})
		case trace.RSS:
			if e.Time >= r.filter.from {
				r.ops = append(r.ops, Op{Kind: RSS, Thread: e.Thread, Time: e.Time, Size: e.Size})
			}
		}
	}
}

func (r *resolver) emit(e *trace.Event, kind Kind, id uint32, size, oldSize uint64) {
	r.ops = append(r.ops, Op{})
	op := &r.ops[len(r.ops)-1]
	op.Kind, op.Zeroed, op.AlignShift, op.Block = kind, e.Kind == trace.Calloc, uint8(bits.Len64(min(max(e.Align, 1), maxSize)-1)), id
	op.Thread, op.Stack, op.Size, op.OldSize, op.Time, op.Position = e.Thread, e.Stack, size, oldSize, e.Time, e.Position
}

func (r *resolver) alloc(e *trace.Event, kind Kind) {
	if e.Addr == 0 {
		if e.Size != 0 && r.filter.admits(e) {
			r.FailedCalls++
		}
		return
	}
	id := uint32(len(r.blocks))
	if n := len(r.spare); n > 0 {
		id, r.spare = r.spare[n-1], r.spare[:n-1]
	} else {
		r.blocks = append(r.blocks, block{})
	}
	b := &r.blocks[id]
	*b = block{size: min(e.Size, maxSize), live: true, shown: r.filter.admits(e)}
	if r.place(e, id); b.shown {
		r.emit(e, kind, id, b.size, 0)
	}
}

func (r *resolver) place(e *trace.Event, id uint32) {
	if old := r.byAddress.Put(e.Addr, id); old != 0 {
		r.Replaced++
		r.release(e, old, Forget)
	}
}

func (r *resolver) release(e *trace.Event, id uint32, kind Kind) {
	b := &r.blocks[id]
	if b.live = false; b.shown {
		r.emit(e, kind, id, 0, b.size)
	}
	r.spare = append(r.spare, id)
}

func (r *resolver) unseen(e *trace.Event) {
	if r.gapped {
		r.Inherited++
	} else {
		r.Unknown++
	}
}

func (r *resolver) realloc(e *trace.Event) {
	if e.Old == 0 {
		r.alloc(e, Alloc)
		return
	}
	var id uint32
	if len(r.resizing) > 0 {
		id = r.resizing[resizing{e.Thread, e.Old}]
		delete(r.resizing, resizing{e.Thread, e.Old})
	}
	if id == 0 {
		id = r.byAddress.Take(e.Old)
	}
	switch {
	case id == 0:
		r.unseen(e)
		r.alloc(e, Adopt)
	case e.Addr == 0 && e.Size == 0:
		r.release(e, id, Free)
	case e.Addr == 0:
		r.alloc(e, Alloc) // counts the failure
		r.place(&trace.Event{Addr: e.Old, Thread: e.Thread, Time: e.Time}, id)
	default:
		r.place(e, id)
		b := &r.blocks[id]
		old := b.size
		if b.size = min(e.Size, maxSize); b.shown {
			r.emit(e, Realloc, id, b.size, old)
		} else if b.shown = r.filter.admits(e); b.shown {
			r.emit(e, Adopt, id, b.size, 0)
		}
	}
}

func (r *resolver) gap(e *trace.Event) {
	for id := range r.blocks {
		if r.blocks[id].live {
			r.Forgotten++
			r.release(e, uint32(id), Forget)
		}
	}
	r.byAddress, r.gapped = intmap.Map{}, true
	clear(r.resizing)
}
