package runner

import (
	"bytes"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/protocol"
	"golang.org/x/sys/unix"
)

// runObserved is the loop that times each call, or verifies it.
func (r *runner) runObserved(thread allocator.Thread, ops []protocol.Op) {
	verifying := r.batch.Mode == protocol.ModeVerify
	for i := 0; i < len(ops); i++ {
		o := &ops[i]
		switch o.Kind() {
		case protocol.OpWait:
			await(&r.batch.Op[o.Size])
			continue
		case protocol.OpControl, protocol.OpClock:
			continue
		case protocol.OpTouch:
			r.touchStart(o)
			continue
		case protocol.OpSleep:
			o.Size = sleepUntil(r.origin + int64(o.Size))
			continue
		}
		release := o // the op that describes the old block
		if o.Kind() == protocol.OpRealloc {
			i++
			release = &ops[i]
		}
		block, size, old := o.Block, o.Size, pointerAt(&r.batch.Table[o.Block])
		if verifying && (o.Kind() == protocol.OpFree || o.Kind() == protocol.OpRealloc) {
			if old != nil && !hasPattern(old, release.Size, r.batch.Seeds[block]) {
				o.Word().Or(protocol.FlagChanged)
			}
			release.Block = r.tickets.Add(1)
		}

		var p unsafe.Pointer
		var kept uint64
		before := now()
		switch o.Kind() {
		case protocol.OpFree:
			thread.Free(old)
			size = 0
		case protocol.OpAlloc:
			p = thread.Alloc(size, o.Align())
		case protocol.OpZeroed:
			p = thread.AllocZeroed(size, o.Align())
		case protocol.OpRealloc:
			p, kept = reallocate(thread, old, release.Size, o)
		}
		took := now() - before

		r.batch.Table[block] = uintptr(p)
		if !verifying {
			r.touchNew(o, p, kept, size)
			o.Size = uint64(took)
		} else {
			release.Size = uint64(uintptr(old))
		}
		if verifying && o.Kind() != protocol.OpFree {
			o.Block, o.Size = r.tickets.Add(1), uint64(uintptr(p))
			r.verifyNew(o, p, kept, size, &r.batch.Seeds[block])
		}
		if o.Word().Load()&protocol.FlagAwaited != 0 {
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

// verifyNew checks what a new block holds, and fills the rest of it with its pattern.
func (r *runner) verifyNew(o *protocol.Op, p unsafe.Pointer, kept, size uint64, seed *uint32) {
	if p == nil {
		r.touch(p, 0, size)
		return
	}
	block := unsafe.Slice((*byte)(p), size)
	if o.Kind() == protocol.OpZeroed && bytes.Count(block, []byte{0}) != len(block) {
		o.Word().Or(protocol.FlagNotZeroed)
	}
	if o.Kind() != protocol.OpRealloc {
		*seed = r.patterns.Add(1) * 0x9e3779b1
	} else if !hasPattern(p, kept, *seed) {
		o.Word().Or(protocol.FlagNotCopied)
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
