package core

import (
	"math/bits"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Thread allocates from a Heap. It is not safe for concurrent use, but any Thread of a heap may
// free or reallocate any of that heap's blocks.
type Thread struct {
	// These repeat what the cursor leads to, which saves the usual path its dependent loads.
	heap, heads, slab unsafe.Pointer // where each starts
	lists             unsafe.Pointer // the slab's heads
	released          Offset         // as in Heap
	sentinels         [classCount]uint32

	cursor cursor
}

// noSlab stands for the slab of a thread that has yet to need one. It looks full.
var noSlab [classCount]uint64

// NewThread returns a handle for one goroutine.
func (h *Heap) NewThread() *Thread {
	return &Thread{
		heap:     h.slabs.base,
		heads:    unsafe.Pointer(&h.slabs.heads),
		lists:    unsafe.Pointer(&noSlab),
		released: h.released,
		cursor:   cursor{slabs: h.slabs, slab: -1},
	}
}

// Alloc returns a block of size bytes, aligned to align, which is a power of two. It returns nil
// if size is zero or above 2 GiB, or no slot is left.
//
//go:nosplit
func (t *Thread) Alloc(size, align uint64) unsafe.Pointer {
	// This is the first step of take, spelt out: calling that would double the time.
	collided := false
	if last := (size - 1) | (align - 1) | (1<<MinClass - 1); last < 1<<MaxClass {
		class := bits.Len32(uint32(last)) & (classCount - 1)
		list := (*uint64)(unsafe.Add(t.lists, class*8))
		if head := atomic.LoadUint64(list); uint32(head) != t.sentinels[class] {
			p := unsafe.Add(t.slab, offsetOf(0, class, uint32(head)))
			if atomic.CompareAndSwapUint64(list, head, popped(head, *(*uint32)(p))) {
				return p
			}
			collided = true
		}
	}
	return t.allocElsewhere(size, align, collided)
}

// allocElsewhere takes over when the first list is full, or another thread won the race for it.
func (t *Thread) allocElsewhere(size, align uint64, collided bool) unsafe.Pointer {
	c := &t.cursor
	if !collided {
		return t.pointer(c.alloc(size, align))
	}
	c.contention.Collisions++
	return t.pointer(c.take(c.slab, c.layout.nextSlab(c.slab), Class(size, align)))
}

// AllocZeroed is like Alloc, and clears the block.
func (t *Thread) AllocZeroed(size, align uint64) unsafe.Pointer {
	p := t.Alloc(size, align)
	if p != nil {
		clear(unsafe.Slice((*byte)(p), size))
	}
	return p
}

// Free releases a block. Freeing nil does nothing. As in smalloc, a double free is not detected.
//
//go:nosplit
func (t *Thread) Free(p unsafe.Pointer) {
	if p == nil {
		return
	}
	o := t.offset(p)
	if o&(1<<slabShift-1) >= t.released {
		t.releaseAndFree(p)
		return
	}
	list, slot := (*uint64)(unsafe.Add(t.heads, o>>classShift*8)), o.Slot()
	for {
		head := atomic.LoadUint64(list)
		next, link := pushed(head, slot)
		*(*uint32)(p) = link
		if atomic.CompareAndSwapUint64(list, head, next) {
			return
		}
		t.cursor.contention.Collisions++
	}
}

// releaseAndFree keeps the slot's first page, which is about to hold its link. It is apart from Free
// so that the usual path has nothing to save across a call.
func (t *Thread) releaseAndFree(p unsafe.Pointer) {
	unix.Madvise(unsafe.Slice((*byte)(p), 1<<t.offset(p).Class())[os.Getpagesize():], unix.MADV_DONTNEED)
	released := t.released
	t.released = classCount << classShift
	t.Free(p)
	t.released = released
}

// Realloc resizes a block that was last given oldSize bytes; a move copies that many. If it returns
// nil, p stays valid. With a nil p it is Alloc.
func (t *Thread) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if p == nil {
		return t.Alloc(newSize, align)
	}
	moved := t.pointer(t.cursor.resize(t.offset(p), newSize, align))
	if moved != p && moved != nil {
		copy(unsafe.Slice((*byte)(moved), newSize), unsafe.Slice((*byte)(p), oldSize))
		t.Free(p)
	}
	return moved
}

// Contention returns what this thread has met so far.
func (t *Thread) Contention() Contention { return t.cursor.contention }

func (t *Thread) offset(p unsafe.Pointer) Offset { return Offset(uintptr(p) - uintptr(t.heap)) }

// pointer returns the address of a slot that the cursor took, and follows it to its slab.
func (t *Thread) pointer(o Offset) unsafe.Pointer {
	if c := &t.cursor; c.slab >= 0 && t.slab != unsafe.Add(t.heap, offsetOf(c.slab, 0, 0)) {
		start := offsetOf(c.slab, 0, 0)
		t.slab, t.lists, t.sentinels = unsafe.Add(t.heap, start), unsafe.Pointer(c.list(start)), c.sentinels
	}
	if o == 0 {
		return nil
	}
	return unsafe.Add(t.heap, o)
}
