package runner

import (
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// runFast is the timed loop. Go keeps nothing in registers across a call, so it has few variables.
// One turn takes a free and then an allocation, if they come so, to spare jumps.
func (r *runner) runFast(thread allocator.Thread, ops []protocol.Op) {
	first := unsafe.Pointer(unsafe.SliceData(ops))
	end := (*protocol.Op)(unsafe.Add(first, len(ops)*int(unsafe.Sizeof(protocol.Op{}))))
	for o := (*protocol.Op)(first); o != end; o = o.Next() {
		if o.Header == protocol.OpFree {
			thread.Free(pointerAt(r.entry(o)))
			if o.Next() == end || o.Next().Header != protocol.OpAlloc {
				continue
			}
			o = o.Next()
		} else if o.Header != protocol.OpAlloc {
			o = r.runOther(thread, o)
			continue
		}
		p := thread.Alloc(o.Size, 1)
		*r.entry(o) = uintptr(p)
		if p == nil || o.Size-1 >= r.small {
			r.touch(p, 0, o.Size)
			continue
		}
		*(*byte)(p) = 1
		*(*byte)(unsafe.Add(p, o.Size-1)) = 1
	}
}

// runOther carries out any op, and returns the last that it used.
func (r *runner) runOther(thread allocator.Thread, o *protocol.Op) *protocol.Op {
	last, entry := o, r.entry(o)
	var p unsafe.Pointer
	var kept uint64
	switch o.Kind() {
	case protocol.OpWait:
		await(&r.batch.Op[o.Size])
		return o
	case protocol.OpControl, protocol.OpClock:
		return o
	case protocol.OpTouch:
		r.touchStart(o)
		return o
	case protocol.OpFree:
		thread.Free(pointerAt(entry))
	case protocol.OpAlloc:
		p = thread.Alloc(o.Size, o.Align())
	case protocol.OpZeroed:
		p = thread.AllocZeroed(o.Size, o.Align())
	case protocol.OpRealloc:
		last = o.Next()
		p, kept = reallocate(thread, pointerAt(entry), last.Size, o)
	}
	*entry = uintptr(p)
	if o.Kind() != protocol.OpFree {
		r.touchNew(o, p, kept, o.Size)
	}
	if o.Header&protocol.FlagAwaited != 0 {
		announce(o)
	}
	return last
}

func (r *runner) entry(o *protocol.Op) *uintptr {
	return (*uintptr)(unsafe.Add(r.table, uintptr(o.Block)*8))
}

// The table holds integers, which spares each store a check for the garbage collector.
func pointerAt(entry *uintptr) unsafe.Pointer { return *(*unsafe.Pointer)(unsafe.Pointer(entry)) }

// reallocate returns the block and how many bytes of it were kept. A block that cannot grow is
// given up, since later ops count on its new size.
func reallocate(thread allocator.Thread, old unsafe.Pointer, oldSize uint64, o *protocol.Op) (unsafe.Pointer, uint64) {
	if old == nil {
		oldSize = 0
	}
	p := thread.Realloc(old, oldSize, o.Size, o.Align())
	if p == nil {
		thread.Free(old)
	}
	return p, min(oldSize, o.Size)
}

// touchNew leaves the writing of a sparse block to the OpTouch that follows its call.
func (r *runner) touchNew(o *protocol.Op, p unsafe.Pointer, kept, size uint64) {
	if o.Word().Load()&protocol.FlagSparse != 0 {
		kept = size
	}
	r.touch(p, kept, size)
}

func (r *runner) touchStart(o *protocol.Op) {
	if p := pointerAt(r.entry(o)); p != nil { // a refusal has been counted
		r.touch(p, 0, o.Size)
	}
	if o.Word().Load()&protocol.FlagAwaited != 0 {
		announce(o)
	}
}

// touch writes to the new part of a block, or counts a refusal.
func (r *runner) touch(p unsafe.Pointer, from, to uint64) {
	if from >= to && p != nil || to == 0 {
		return
	}
	if p == nil {
		r.failed.Add(1)
		return
	}
	if r.batch.Touch == protocol.TouchNone { // the idle allocator's block is too small to be sliced
		return
	}
	switch block := unsafe.Slice((*byte)(p), to); r.batch.Touch {
	case protocol.TouchFirst:
		block[0] = 1
	case protocol.TouchPages:
		for ; from < to; from += 4096 {
			block[from] = 1
		}
		block[to-1] = 1
	case protocol.TouchAll:
		clear(block[from:])
	}
}
