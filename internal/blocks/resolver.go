// Package blocks turns one process's recorded addresses into operations on numbered blocks.
// Whatever the trace holds, the operations are consistent: each block is allocated, reallocated
// any number of times, and then perhaps released, after which its number is used again.
package blocks

import (
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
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

// A block is its size, with flags above.
type block uint64

const (
	live  block = 1 << 63
	shown block = 1 << 62 // the filter let it through
)

func (b block) size() uint64 { return uint64(b &^ (live | shown)) }

type resizing struct {
	thread trace.ThreadID
	addr   uint64
}

type resolver struct {
	Tally
	filter    filter
	byAddress addressMap
	resizing  map[resizing]uint32
	blocks    []block
	numbers   dense.Numbers
	warmed    uint64
	gapped    bool
	ops       []Op
}

func (r *resolver) resolve(events []trace.Event) {
	if len(r.blocks) > 1<<15 {
		r.warm(events)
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
			if id := r.byAddress.take(e.Addr); id != 0 {
				r.release(e, id, Free)
			} else if e.Addr != 0 {
				r.unseen(e)
			}
		case trace.Realloc:
			r.realloc(e)
		case trace.Resizing:
			if id := r.byAddress.take(e.Addr); id != 0 {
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

// warm loads what frees that jump about will need, so that the cache misses overlap.
func (r *resolver) warm(events []trace.Event) {
	var places [512]*uint32
	n, previous := 0, uint64(0)
	for i := range events {
		if e := &events[i]; e.Kind == trace.Free && (e.Addr^previous)>>pageShift != 0 && n < len(places) {
			if places[n], previous = r.byAddress.placeOf(e.Addr), e.Addr; places[n] != nil {
				n++
			}
		}
	}
	var ids [len(places)]uint32
	for i, place := range places[:n] {
		ids[i] = *place >> placeShift
	}
	sum := block(0)
	for _, id := range ids[:n] {
		sum += r.blocks[id]
	}
	r.warmed = uint64(sum)
}

func (r *resolver) emit(e *trace.Event, kind Kind, id uint32, size, oldSize uint64) {
	if len(r.ops) == cap(r.ops) {
		r.ops = slices.Grow(r.ops, 1)
	}
	r.ops = r.ops[:len(r.ops)+1]
	op := &r.ops[len(r.ops)-1]
	op.Kind, op.Zeroed, op.AlignShift, op.Block = kind, e.Kind == trace.Calloc, 0, id
	if e.Align > 1 {
		op.AlignShift = uint8(bits.Len64(min(e.Align, maxSize) - 1))
	}
	op.Thread, op.Stack, op.Size, op.OldSize, op.Time, op.Position = e.Thread, e.Stack, size, oldSize, e.Time, e.Position
}

func (r *resolver) alloc(e *trace.Event, kind Kind) {
	if e.Addr == 0 {
		if e.Size != 0 && r.filter.admits(e) {
			r.FailedCalls++
		}
		return
	}
	id := r.numbers.Take()
	if int(id) == len(r.blocks) {
		r.blocks = dense.Reach(r.blocks, int(id))
	}
	r.place(e, id)
	r.start(e, kind, id)
}

// start counts a block from here on, if the filter lets it through.
func (r *resolver) start(e *trace.Event, kind Kind, id uint32) {
	size := min(e.Size, maxSize)
	if r.blocks[id] = live | block(size); r.filter.admits(e) {
		r.blocks[id] |= shown
		r.emit(e, kind, id, size, 0)
	}
}

func (r *resolver) place(e *trace.Event, id uint32) {
	if old := r.byAddress.put(e.Addr, e.Size, id); old != 0 {
		r.Replaced++
		r.release(e, old, Forget)
	}
}

func (r *resolver) release(e *trace.Event, id uint32, kind Kind) {
	if b := r.blocks[id]; b&shown != 0 {
		r.emit(e, kind, id, 0, b.size())
	}
	r.blocks[id] = 0
	r.numbers.Give(id)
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
		id = r.byAddress.take(e.Old)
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
		if old, size := r.blocks[id], min(e.Size, maxSize); old&shown != 0 {
			r.blocks[id] = live | shown | block(size)
			r.emit(e, Realloc, id, size, old.size())
		} else {
			r.start(e, Adopt, id)
		}
	}
}

func (r *resolver) gap(e *trace.Event) {
	for id := range r.blocks {
		if r.blocks[id]&live != 0 {
			r.Forgotten++
			r.release(e, uint32(id), Forget)
		}
	}
	r.byAddress, r.gapped = addressMap{}, true
	clear(r.resizing)
}
