package replay

import (
	"bytes"
	"unsafe"

	"github.com/heaptape/heaptape/internal/allocator"
	"golang.org/x/sys/unix"
)

// runFast is the timed loop. Go keeps nothing in registers across a call, so it has few variables.
// One turn takes a free and then an allocation, if they come so, to spare jumps.
func (r *runner) runFast(thread allocator.Thread, ops []op) {
	first := unsafe.Pointer(unsafe.SliceData(ops))
	for o, end := (*op)(first), (*op)(unsafe.Add(first, len(ops)*int(unsafe.Sizeof(op{})))); o != end; o = o.next() {
		if o.header == opFree {
			if thread.Free(pointerAt(r.entry(o))); o.next() == end || o.next().header != opAlloc {
				continue
			}
			o = o.next()
		} else if o.header != opAlloc {
			o = r.runOther(thread, o)
			continue
		}
		p := thread.Alloc(o.size, 1)
		if *r.entry(o) = uintptr(p); p == nil || o.size-1 >= r.small {
			r.touch(p, 0, o.size)
			continue
		}
		*(*byte)(p) = 1
		*(*byte)(unsafe.Add(p, o.size-1)) = 1
	}
}

// runOther carries out any op, and returns the last that it used.
func (r *runner) runOther(thread allocator.Thread, o *op) *op {
	last, entry := o, r.entry(o)
	var p unsafe.Pointer
	var kept uint64
	switch o.kind() {
	case opWait:
		await(&r.batch.op[o.size])
		return o
	case opFree:
		thread.Free(pointerAt(entry))
	case opAlloc:
		p = thread.Alloc(o.size, o.align())
	case opZeroed:
		p = thread.AllocZeroed(o.size, o.align())
	case opRealloc:
		last = o.next()
		p, kept = reallocate(thread, pointerAt(entry), last.size, o)
	}
	if *entry = uintptr(p); o.kind() != opFree {
		r.touch(p, kept, o.size)
	}
	if o.header&flagAwaited != 0 {
		announce(o)
	}
	return last
}

func (r *runner) entry(o *op) *uintptr { return (*uintptr)(unsafe.Add(r.table, uintptr(o.block)*8)) }

// The table holds integers, which spares each store a check for the garbage collector.
func pointerAt(entry *uintptr) unsafe.Pointer { return *(*unsafe.Pointer)(unsafe.Pointer(entry)) }

// reallocate returns the block and how many bytes of it were kept. A block that cannot grow is
// given up, since later ops count on its new size.
func reallocate(thread allocator.Thread, old unsafe.Pointer, oldSize uint64, o *op) (unsafe.Pointer, uint64) {
	if old == nil {
		oldSize = 0
	}
	p := thread.Realloc(old, oldSize, o.size, o.align())
	if p == nil {
		thread.Free(old)
	}
	return p, min(oldSize, o.size)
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
	switch block := unsafe.Slice((*byte)(p), to); r.batch.touch {
	case touchFirst:
		block[0] = 1
	case touchPages:
		for ; from < to; from += 4096 {
			block[from] = 1
		}
		block[to-1] = 1
	case touchAll:
		clear(block[from:])
	}
}

// runObserved is the loop that times each call, or verifies it.
func (r *runner) runObserved(thread allocator.Thread, ops []op) {
	verifying := r.batch.mode == modeVerify
	for i := 0; i < len(ops); i++ {
		o := &ops[i]
		switch o.kind() {
		case opWait:
			await(&r.batch.op[o.size])
			continue
		case opSleep:
			o.size = sleepUntil(r.origin + int64(o.size))
			continue
		}
		release := o // the op that describes the old block
		if o.kind() == opRealloc {
			i++
			release = &ops[i]
		}
		block, size, old := o.block, o.size, pointerAt(&r.batch.table[o.block])
		if verifying && (o.kind() == opFree || o.kind() == opRealloc) {
			if old != nil && !hasPattern(old, release.size, r.batch.seeds[block]) {
				o.word().Or(flagChanged)
			}
			release.block = r.tickets.Add(1)
		}

		var p unsafe.Pointer
		var kept uint64
		before := now()
		switch o.kind() {
		case opFree:
			thread.Free(old)
			size = 0
		case opAlloc:
			p = thread.Alloc(size, o.align())
		case opZeroed:
			p = thread.AllocZeroed(size, o.align())
		case opRealloc:
			p, kept = reallocate(thread, old, release.size, o)
		}
		took := now() - before

		if r.batch.table[block] = uintptr(p); !verifying {
			r.touch(p, kept, size)
			o.size = uint64(took)
		} else if release.size = uint64(uintptr(old)); o.kind() != opFree {
			o.block, o.size = r.tickets.Add(1), uint64(uintptr(p))
			r.verifyNew(o, p, kept, size, &r.batch.seeds[block])
		}
		if o.word().Load()&flagAwaited != 0 {
			announce(o)
		}
	}
}

// sleepUntil returns how late it is. It spins for the last stretch, which a sleep would overshoot.
func sleepUntil(deadline int64) uint64 {
	const spin = 100_000
	for {
		left := deadline - now()
		if left <= 0 {
			return uint64(-left)
		} else if left > spin {
			nap := unix.NsecToTimespec(left - spin)
			unix.Nanosleep(&nap, nil)
		}
	}
}

func (r *runner) verifyNew(o *op, p unsafe.Pointer, kept, size uint64, seed *uint32) {
	if p == nil {
		r.touch(p, 0, size)
		return
	}
	block := unsafe.Slice((*byte)(p), size)
	if o.kind() == opZeroed && bytes.Count(block, []byte{0}) != len(block) {
		o.word().Or(flagNotZeroed)
	}
	if o.kind() != opRealloc {
		*seed = r.patterns.Add(1) * 0x9e3779b1
	} else if !hasPattern(p, kept, *seed) {
		o.word().Or(flagNotCopied)
		kept = 0
	}
	for i := kept; i < size; i++ {
		block[i] = pattern(i, *seed)
	}
}

// pattern differs from block to block and from place to place, and is never zero.
func pattern(offset uint64, seed uint32) byte { return byte((uint32(offset)+seed)*0x85ebca6b>>24) | 1 }

func hasPattern(p unsafe.Pointer, size uint64, seed uint32) bool {
	for i, b := range unsafe.Slice((*byte)(p), size) {
		if b != pattern(uint64(i), seed) {
			return false
		}
	}
	return true
}
