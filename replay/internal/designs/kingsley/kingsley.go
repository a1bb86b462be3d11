// Package kingsley is Chris Kingsley's 1982 bucket allocator, in the form that Bash and Idio give it.
//
// Each block takes one bucket, whose size is a power of two:
//
//	header (16 bytes) | the requested bytes | end marker (2 bytes) | unused
//
// Free buckets of a size form a chain, which is refilled from mmap one page at a time. Buckets of a
// page or more are unmapped when they are freed. The header and the marker catch an underrun, an
// overrun and a double free, when the block is next freed or reallocated; the heap then panics.
//
// The design has no threads and no alignment above 16. Here each chain has a lock, and an aligned
// block sits further into a larger bucket.
package kingsley

import (
	"fmt"
	"math/bits"
	"sync"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs/pages"
)

type header struct {
	state      uint8
	bucket     uint8 // the log2 of its size
	rangeMagic uint16
	inset      uint32 // the header's distance from the bucket's start, in 16 bytes
	size       uint64
}

const (
	allocated  = 0xa5
	free       = 0x5a
	rangeMagic = 0x7c31

	headerSize = uint64(unsafe.Sizeof(header{}))
	overhead   = headerSize + 2
)

// A free bucket keeps its header, and links to the next where the data would be.
type freeBucket struct {
	header
	next *freeBucket
}

type chain struct {
	sync.Mutex
	first                              *freeBucket
	free, used, peak, mapped, unmapped uint64
	_                                  [8]byte // fills the cache line
}

// A Heap is its own handle for every thread.
type Heap struct{ chains [64]chain }

// New returns an empty heap.
func New() (*Heap, error) { return &Heap{}, nil }

func (h *Heap) NewThread() allocator.Thread { return h }

func bucketFor(size, align uint64) int {
	return bits.Len64(size + overhead + max(align, headerSize) - headerSize - 1)
}

// endMarker depends on the size, so that it also vouches for the header.
func endMarker(p unsafe.Pointer, size uint64) (place *[2]byte, want [2]byte) {
	return (*[2]byte)(unsafe.Add(p, size)), [2]byte{byte(size) ^ rangeMagic&0xff, byte(size>>8) ^ rangeMagic>>8}
}

func (h *Heap) Alloc(size, align uint64) unsafe.Pointer {
	if size > pages.Largest || align > 1<<32 {
		return nil
	}
	bucket := bucketFor(size, align)
	start := h.chains[bucket].take(bucket)
	if start == nil {
		return nil
	}
	p := pages.AlignUp(unsafe.Add(start, headerSize), align)
	*headerOf(p) = header{allocated, uint8(bucket), rangeMagic, uint32((uintptr(p)-uintptr(start))/16 - 1), size}
	place, marker := endMarker(p, size)
	*place = marker
	return p
}

func headerOf(p unsafe.Pointer) *header { return (*header)(unsafe.Add(p, -int(headerSize))) }

func (c *chain) take(bucket int) unsafe.Pointer {
	c.Lock()
	defer c.Unlock()
	if c.first == nil && !c.refill(bucket) {
		return nil
	}
	taken := c.first
	c.first, c.free, c.used = taken.next, c.free-1, c.used+1
	c.peak = max(c.peak, c.used)
	return unsafe.Pointer(taken)
}

func (c *chain) refill(bucket int) bool {
	size := max(pages.Size, 1<<bucket)
	start := pages.Map(size)
	if start == nil {
		return false
	}
	for c.mapped++; size > 0; c.free++ {
		size -= 1 << bucket
		fresh := (*freeBucket)(unsafe.Add(start, size))
		fresh.state, fresh.next, c.first = free, c.first, fresh
	}
	return true
}

// check returns a live block's header.
func check(p unsafe.Pointer) *header {
	head := headerOf(p)
	switch {
	case head.state == free:
		panic(fmt.Sprintf("kingsley: %p was already freed", p))
	case head.state != allocated || head.rangeMagic != rangeMagic || head.bucket > 47 || head.size >= 1<<head.bucket:
		panic(fmt.Sprintf("kingsley: %p is no block, or was underrun", p))
	}
	if place, want := endMarker(p, head.size); *place != want {
		panic(fmt.Sprintf("kingsley: the %d-byte block at %p was overrun", head.size, p))
	}
	return head
}

func (h *Heap) Free(p unsafe.Pointer) {
	if p == nil {
		return
	}
	head := check(p)
	c, size := &h.chains[head.bucket], uint64(1)<<head.bucket
	start := (*freeBucket)(unsafe.Add(unsafe.Pointer(head), -16*int(head.inset)))
	head.state = free
	if size >= pages.Size {
		pages.Unmap(unsafe.Pointer(start), size)
	}
	c.Lock()
	c.used--
	if size >= pages.Size {
		c.unmapped++
	} else {
		start.state, start.next, c.first, c.free = free, c.first, start, c.free+1
	}
	c.Unlock()
}

func (h *Heap) AllocZeroed(size, align uint64) unsafe.Pointer {
	if size >= pages.Size { // fresh from mmap
		return h.Alloc(size, align)
	}
	return allocator.Zeroed(h.Alloc(size, align), size)
}

func (h *Heap) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if p != nil && newSize <= pages.Largest && uint64(uintptr(p))&(align-1) == 0 {
		if head := check(p); bucketFor(newSize+16*uint64(head.inset), 1) == int(head.bucket) {
			head.size = newSize
			place, marker := endMarker(p, newSize)
			*place = marker
			return p
		}
	}
	return allocator.Move(h, p, oldSize, newSize, align)
}

func (h *Heap) Describe() allocator.Description {
	d := allocator.Description{
		Columns:  []string{"bucket_bytes", "free", "used", "peak", "mmap", "munmap"},
		Counters: map[string]uint64{},
	}
	for bucket := range h.chains {
		if c := &h.chains[bucket]; c.mapped > 0 {
			d.Rows = append(d.Rows, []uint64{1 << bucket, c.free, c.used, c.peak, c.mapped, c.unmapped})
			d.Held += (c.free + c.used) << bucket
			d.Usable += c.used * (1<<bucket - overhead)
			d.Metadata += c.used * overhead
			d.Counters["mmaps"] += c.mapped
			d.Counters["munmaps"] += c.unmapped
		}
	}
	return d
}
