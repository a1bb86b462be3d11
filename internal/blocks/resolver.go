package blocks

import (
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
)

// Tally counts the events that became no plain operation.
type Tally struct {
	FailedCalls uint64 // returned null in the recording
	Inherited   uint64 // frees and reallocs of blocks from before a gap
	Unknown     uint64 // the same, with no gap to explain them
	Replaced    uint64 // addresses returned while live
	Forgotten   uint64 // blocks that were live at a gap
	Gaps        uint64
}

func (t *Tally) add(more Tally) {
	t.FailedCalls += more.FailedCalls
	t.Inherited += more.Inherited
	t.Unknown += more.Unknown
	t.Replaced += more.Replaced
	t.Forgotten += more.Forgotten
	t.Gaps += more.Gaps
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

// resizing names a realloc that has begun, and whose old address others may be given.
type resizing struct {
	thread trace.ThreadID
	addr   uint64
}

// A resolver pairs each free and realloc with the block that has its address.
type resolver struct {
	Tally
	catalog   *trace.Catalog
	namesakes map[string]trace.ThreadID
	filter    filter
	touches   touches
	byAddress addressMap
	resizing  map[resizing]ID
	blocks    []block
	numbers   dense.Numbers[ID]
	ops       []Op

	smallestUnusual uint64 // a block of this size may need its size cut, or have been written only in part

	marks    []Op  // those still to come
	nextMark int64 // the time of the first of them
	time     int64 // of the latest event
}

// reset makes a resolver ready for a process. It is large, so one that has ended is used again.
func (r *resolver) reset(catalog *trace.Catalog, s *Source, process trace.ProcessID) *resolver {
	*r = resolver{}
	r.catalog, r.filter, r.touches = catalog, s.filter, s.touches
	r.namesakes, r.resizing, r.blocks = map[string]trace.ThreadID{}, map[resizing]ID{}, make([]block, 1)
	r.marks, r.nextMark = s.marks[process], -1
	r.smallestUnusual = maxSize
	if s.touches.byCall != nil {
		r.smallestUnusual = min(maxSize, s.touches.smallest)
	}
	return r
}

func (r *resolver) resolve(events []trace.Event) {
	if len(r.blocks) > dense.Cached {
		r.warm(events)
	}
	admitsAll := r.filter.from == 0 && r.filter.threads == nil
	for i := 0; i < len(events); i++ {
		if admitsAll {
			if i += r.resolveUsual(events[i:]); i == len(events) {
				return
			}
		}
		e := &events[i]
		if e.Time > r.filter.to {
			return
		} else if e.Time > r.nextMark {
			r.passMarks(e.Time)
		}
		r.time = e.Time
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
			r.ops = append(r.ops, Op{Kind: ThreadEnd, Thread: e.Thread, Time: e.Time, Size: uint64(r.namesake(e.Thread))})
		case trace.RSS:
			if e.Time >= r.filter.from {
				r.ops = append(r.ops, Op{Kind: RSS, Thread: e.Thread, Time: e.Time, Size: e.Size})
			}
		}
	}
}

func (r *resolver) namesake(thread trace.ThreadID) trace.ThreadID {
	const mostNames = 256
	name := r.catalog.Thread(thread).Name
	if name != "" && r.namesakes[name] == 0 && len(r.namesakes) < mostNames {
		r.namesakes[name] = thread
	}
	return r.namesakes[name]
}

// warm loads the blocks of the frees that jump to another page.
func (r *resolver) warm(events []trace.Event) {
	var found [512]*place
	count, previous := 0, uint64(0)
	for i := range events {
		e := &events[i]
		if e.Kind != trace.Free || e.Addr>>pageShift == previous>>pageShift || count == len(found) {
			continue
		}
		previous = e.Addr
		found[count] = r.byAddress.placeOf(e.Addr)
		if found[count] != nil {
			count++
		}
	}
	// Each block is found through its place, so the places must all be there first.
	dense.Warm(count, func(i int) uint64 { return uint64(*found[i]) })
	dense.Warm(count, func(i int) uint64 { return uint64(r.blocks[found[i].block()]) })
}

func (r *resolver) emit(e *trace.Event, kind Kind, id ID, size, oldSize uint64) {
	if len(r.ops) == cap(r.ops) {
		r.ops = slices.Grow(r.ops, 1)
	}
	r.ops = r.ops[:len(r.ops)+1]
	op := &r.ops[len(r.ops)-1]
	op.Kind, op.Zeroed, op.AlignShift, op.Block = kind, e.Kind == trace.Calloc, 0, id
	op.Sparseness, op.Addr = r.touches.of(e), e.Addr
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
	if int(id) >= len(r.blocks) {
		r.blocks = dense.Ahead(r.blocks, int(id))
	}
	r.place(e, id)
	r.start(e, kind, id)
}

// start counts a block from here on, if the filter lets it through.
func (r *resolver) start(e *trace.Event, kind Kind, id ID) {
	size := min(e.Size, maxSize)
	r.blocks[id] = live | block(size)
	if r.filter.admits(e) {
		r.blocks[id] |= shown
		r.emit(e, kind, id, size, 0)
	}
}

func (r *resolver) place(e *trace.Event, id ID) {
	if old := r.byAddress.put(e.Addr, e.Size, id); old != 0 {
		r.Replaced++
		r.release(e, old, Forget)
	}
}

func (r *resolver) release(e *trace.Event, id ID, kind Kind) {
	if b := r.blocks[id]; b&shown != 0 {
		r.emit(e, kind, id, 0, b.size())
		r.ops[len(r.ops)-1].Addr = 0
	}
	r.blocks[id] = 0
	r.numbers.Give(id)
}

func (r *resolver) unseen(e *trace.Event) {
	if r.catalog.Origin.SampleInterval != 0 { // it was not in the sample
		return
	} else if r.Gaps > 0 {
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
	var id ID
	if len(r.resizing) > 0 {
		id = r.resizing[resizing{e.Thread, e.Old}]
		delete(r.resizing, resizing{e.Thread, e.Old})
	}
	if id == 0 {
		id = r.byAddress.take(e.Old)
	}
	switch leavesSample := e.Addr == trace.Unsampled && r.catalog.Origin.SampleInterval != 0; {
	case leavesSample && id != 0:
		old := r.blocks[id]
		r.release(e, id, Forget)
		if old&shown != 0 {
			r.ops[len(r.ops)-1].Addr = min(e.Size, maxSize) - min(e.Size, old.size()) // see Growth
		}
	case leavesSample:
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
			r.release(e, ID(id), Forget)
		}
	}
	if len(r.blocks) > 1 { // every fork starts with a gap, and has nothing to clear
		r.byAddress = addressMap{}
	}
	if e.Time >= r.filter.from {
		r.ops = append(r.ops, Op{Kind: Gap, Thread: e.Thread, Time: e.Time})
	}
	r.Gaps++
	clear(r.resizing)
}
