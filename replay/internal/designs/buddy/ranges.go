// Package buddy is snmalloc's design for address space, with size-class slabs in front of it.
//
// Space comes down a chain of ranges, each of which serves aligned powers of two from the next:
//
//	small buddy > large buddy (refills 2 MiB) > commit      for each thread
//	lock > statistics > large buddy (refills 16 MiB) > pagemap > platform
//
// A buddy range splits what it is given, joins freed halves again, and gives a whole refill back.
// The pagemap has an entry for each 16 KiB chunk, which says who owns it and as what. slabs.go is
// the front: slabs of one size class each, whose metadata comes from the small buddy.
//
// Where the original keeps free ranges in red-black trees, this keeps them in linked lists, and
// finds a buddy by looking at its node.
package buddy

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/designs/pages"
	"golang.org/x/sys/unix"
)

const (
	smallestOrder = 6 // 64 bytes, a slab's metadata
	chunkOrder    = 14
	localOrder    = 21
	globalOrder   = 24
	addressOrder  = 48
)

// A source is a link of the chain. An order is the log2 of a size, and take returns nil for none.
type source interface {
	take(order int) unsafe.Pointer
	give(p unsafe.Pointer, order int)
}

// A node describes a range: in the pagemap for a chunk or more, and in the range itself for less.
//
// The state of a free range is backend | its buddy allocator's ID << 8 | its order, and then the
// two pointers link its list. That of a chunk in use is its owner's ID << 8 | its size class, and
// the first pointer is its slab. A chunk in a small buddy has backend alone.
type node struct {
	state          atomic.Uint64 // a buddy allocator may look at a neighbour that is another's
	next, previous unsafe.Pointer
}

const backend = 1 << 63

type pagemap struct {
	entries    unsafe.Pointer
	registered uint64 // bytes of address space
}

// newPagemap reserves entries for all addresses. They read as zero until they are registered.
func newPagemap() *pagemap {
	if entries := pages.Reserve(1<<(addressOrder-chunkOrder)*uint64(unsafe.Sizeof(node{})), unix.PROT_READ); entries != nil {
		return &pagemap{entries: entries}
	}
	return nil
}

func (m *pagemap) entry(p unsafe.Pointer) *node {
	return (*node)(unsafe.Add(m.entries, uintptr(p)>>chunkOrder*unsafe.Sizeof(node{})))
}

// The platform's space is never given back.
type platform struct{}

func (platform) take(order int) unsafe.Pointer {
	p := pages.ReserveAligned(1<<order, 1<<order, 0)
	if p == nil || !pages.Commit(p, 1<<order) {
		return nil
	}
	return p
}

func (platform) give(unsafe.Pointer, int) {}

// A pagemapRange makes the entries of what passes through it writable.
type pagemapRange struct {
	source
	pagemap *pagemap
}

func (r pagemapRange) take(order int) unsafe.Pointer {
	p := r.source.take(order)
	if p == nil || !pages.Commit(unsafe.Pointer(r.pagemap.entry(p)), uint64(unsafe.Sizeof(node{}))<<(order-chunkOrder)) {
		return nil
	}
	r.pagemap.registered += 1 << order
	return p
}

// A buddyRange holds free ranges below its top order. Requests of that order or more pass through.
type buddyRange struct {
	parent           source
	id               uint64
	refillOrder, top int
	pagemap          *pagemap
	small            bool // its ranges are less than a chunk
	free             [addressOrder]unsafe.Pointer
	splits, joins    uint64
}

func (b *buddyRange) node(p unsafe.Pointer) *node {
	if b.small {
		return (*node)(p)
	}
	return b.pagemap.entry(p)
}

func (b *buddyRange) freeState(order int) uint64 { return backend | b.id<<8 | uint64(order) }

func (b *buddyRange) push(p unsafe.Pointer, order int) {
	n := b.node(p)
	n.state.Store(b.freeState(order))
	n.next, n.previous, b.free[order] = b.free[order], nil, p
	if n.next != nil {
		b.node(n.next).previous = p
	}
}

func (b *buddyRange) remove(p unsafe.Pointer, order int) {
	n := b.node(p)
	n.state.Store(0)
	if n.next != nil {
		b.node(n.next).previous = n.previous
	}
	if n.previous != nil {
		b.node(n.previous).next = n.next
	} else {
		b.free[order] = n.next
	}
}

func (b *buddyRange) take(order int) unsafe.Pointer {
	if order >= b.top {
		return b.parent.take(order)
	}
	have := order
	for have < b.top && b.free[have] == nil {
		have++
	}
	var p unsafe.Pointer
	if have < b.top {
		p = b.free[have]
		b.remove(p, have)
	} else {
		have = max(order, b.refillOrder)
		p = b.parent.take(have)
		if p == nil {
			return nil
		}
		if b.small {
			b.pagemap.entry(p).state.Store(backend)
		}
	}
	for ; have > order; b.splits++ {
		have--
		b.push(unsafe.Add(p, 1<<have), have)
	}
	return p
}

func (b *buddyRange) give(p unsafe.Pointer, order int) {
	for ; order < b.top; order++ {
		offset := int(uintptr(p) & (1 << order))
		buddy := unsafe.Add(p, 1<<order-2*offset)
		if b.node(buddy).state.Load() != b.freeState(order) {
			b.push(p, order)
			return
		}
		b.remove(buddy, order)
		p, b.joins = unsafe.Add(p, -offset), b.joins+1
	}
	b.parent.give(p, order)
}

// A statsRange counts what the threads hold.
type statsRange struct {
	parent     source
	held, peak uint64
}

func (s *statsRange) take(order int) unsafe.Pointer {
	p := s.parent.take(order)
	if p != nil {
		s.held += 1 << order
		s.peak = max(s.peak, s.held)
	}
	return p
}

func (s *statsRange) give(p unsafe.Pointer, order int) {
	s.held -= 1 << order
	s.parent.give(p, order)
}

// A globalRange is the lock around the rest of the chain.
type globalRange struct {
	parent source
	mutex  sync.Mutex
	visits uint64
}

func (g *globalRange) take(order int) unsafe.Pointer {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.visits++
	return g.parent.take(order)
}

func (g *globalRange) give(p unsafe.Pointer, order int) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.visits++
	g.parent.give(p, order)
}

// A commitRange gives the kernel back the memory of what a thread returns. Linux commits a page
// when it is first written, so taking needs nothing done.
type commitRange struct{ source }

func (c commitRange) give(p unsafe.Pointer, order int) {
	pages.Discard(p, 1<<order)
	c.source.give(p, order)
}

func orderOf(size uint64) int { return bits.Len64(size - 1) }
