package buddy

import (
	"errors"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs/pages"
	"github.com/heaptape/heaptape/replay/internal/designs/sizeclass"
)

const (
	largestSmall = 64 << 10
	smallClasses = 44   // up to largestSmall
	largeClass   = 0x80 // plus an order: one block in chunks of its own
	maxThreads   = 1 << 16
	globalID     = maxThreads
)

// A slab is some chunks cut into blocks of one class. It fits the small buddy's smallest range.
type slab struct {
	state          uint64 // zero, so that the small buddy does not take it for free
	next, previous *slab  // those of its class that have room
	start          unsafe.Pointer
	free           *freeBlock
	cut, used      uint32 // blocks ever handed out, and in use
	blocks         uint32
}

type freeBlock struct{ next *freeBlock }

// A Heap is the global part of the chain, and the threads' allocators.
type Heap struct {
	pagemap *pagemap
	buddy   buddyRange
	stats   statsRange
	global  globalRange

	mutex   sync.Mutex
	threads [maxThreads]*thread // by ID, from 1
	count   uint64
	idle    []*thread // of threads that have ended, for new ones to take over
}

// A thread owns its slabs. Others hand it their frees of its blocks as messages.
type thread struct {
	heap         *Heap
	id           uint64
	small, large buddyRange
	roomy        [smallClasses]*slab
	usable       int64
	slabs, sent  uint64

	_        [64]byte
	messages atomic.Pointer[freeBlock]
	ended    atomic.Bool
}

// New returns an empty heap.
func New() (*Heap, error) {
	h := &Heap{pagemap: newPagemap()}
	if h.pagemap == nil {
		return nil, errors.New("cannot reserve 384 GiB of address space for the pagemap (is `ulimit -v` set?)")
	}
	h.buddy = buddyRange{
		parent: pagemapRange{platform{}, h.pagemap},
		id:     globalID, refillOrder: globalOrder, top: addressOrder - 1, pagemap: h.pagemap,
	}
	h.stats.parent, h.global.parent = &h.buddy, &h.stats
	return h, nil
}

func (h *Heap) NewThread() allocator.Thread {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if n := len(h.idle); n > 0 {
		t := h.idle[n-1]
		h.idle = h.idle[:n-1]
		t.ended.Store(false)
		return t
	}
	h.count++
	t := &thread{heap: h, id: h.count}
	t.large = buddyRange{parent: commitRange{&h.global}, id: t.id, refillOrder: localOrder, top: localOrder, pagemap: h.pagemap}
	t.small = buddyRange{parent: &t.large, id: t.id, refillOrder: chunkOrder, top: chunkOrder, pagemap: h.pagemap, small: true}
	h.threads[t.id] = t
	return t
}

func (t *thread) Exit() {
	t.heap.mutex.Lock()
	defer t.heap.mutex.Unlock()
	t.ended.Store(true)
	t.readMessages()
	for class, s := range t.roomy {
		for ; s != nil; s = s.next {
			if s.used == 0 {
				t.dropSlab(s, class)
				break
			}
		}
	}
	t.heap.idle = append(t.heap.idle, t)
}

func classOf(size, align uint64) int {
	if size > largestSmall || align > largestSmall {
		return largeClass + orderOf(max(size, align))
	}
	return sizeclass.Of(size, align)
}

func sizeOf(class int) uint64 {
	if class >= largeClass {
		return 1 << (class - largeClass)
	}
	return sizeclass.Size(class)
}

func slabOrder(class int) int { return max(orderOf(4*sizeclass.Size(class)), chunkOrder) }

func (t *thread) Alloc(size, align uint64) unsafe.Pointer {
	if size > pages.Largest || align > pages.Largest {
		return nil
	}
	class := classOf(size, align)
	if class >= largeClass {
		return t.allocLarge(class)
	}
	if t.roomy[class] == nil {
		t.readMessages()
		if t.roomy[class] == nil && !t.addSlab(class) {
			return nil
		}
	}
	s, size := t.roomy[class], sizeclass.Size(class)
	p := unsafe.Pointer(s.free)
	if p != nil {
		s.free = s.free.next
	} else {
		p, s.cut = unsafe.Add(s.start, uint64(s.cut)*size), s.cut+1
	}
	s.used++
	if s.used == s.blocks {
		t.unlink(s, class)
	}
	t.usable += int64(size)
	return p
}

func (t *thread) allocLarge(class int) unsafe.Pointer {
	t.readMessages()
	p := t.small.take(class - largeClass)
	if p != nil {
		t.heap.pagemap.entry(p).state.Store(t.id<<8 | uint64(class))
		t.usable += int64(sizeOf(class))
	}
	return p
}

func (t *thread) addSlab(class int) bool {
	s, order := (*slab)(t.small.take(smallestOrder)), slabOrder(class)
	if s == nil {
		return false
	}
	*s = slab{start: t.small.take(order), blocks: uint32(1 << order / sizeclass.Size(class))}
	if s.start == nil {
		t.small.give(unsafe.Pointer(s), smallestOrder)
		return false
	}
	for offset := 0; offset < 1<<order; offset += 1 << chunkOrder {
		entry := t.heap.pagemap.entry(unsafe.Add(s.start, offset))
		entry.state.Store(t.id<<8 | uint64(class))
		entry.next = unsafe.Pointer(s)
	}
	t.link(s, class)
	t.slabs++
	return true
}

func (t *thread) dropSlab(s *slab, class int) {
	t.unlink(s, class)
	t.small.give(s.start, slabOrder(class))
	t.small.give(unsafe.Pointer(s), smallestOrder)
	t.slabs--
}

func (t *thread) link(s *slab, class int) {
	s.next, s.previous, t.roomy[class] = t.roomy[class], nil, s
	if s.next != nil {
		s.next.previous = s
	}
}

func (t *thread) unlink(s *slab, class int) {
	if s.next != nil {
		s.next.previous = s.previous
	}
	if s.previous != nil {
		s.previous.next = s.next
	} else {
		t.roomy[class] = s.next
	}
}

func (t *thread) Free(p unsafe.Pointer) {
	if p == nil {
		return
	}
	entry := t.heap.pagemap.entry(p)
	state := entry.state.Load()
	owner, class := state>>8, int(uint8(state))
	// A block of a whole refill or more was never in its owner's buddy allocator.
	t.usable -= int64(sizeOf(class))
	if owner == t.id || class >= largeClass+localOrder {
		t.release(p, entry, class)
		return
	}
	t.sent++
	t.heap.threads[owner].send((*freeBlock)(p))
}

func (t *thread) release(p unsafe.Pointer, entry *node, class int) {
	if class >= largeClass {
		t.small.give(p, class-largeClass)
		return
	}
	s, block := (*slab)(entry.next), (*freeBlock)(p)
	if s.used == s.blocks {
		t.link(s, class)
	}
	block.next, s.free = s.free, block
	// A class's only slab with room is kept, or a loop of malloc and free would make one each time.
	s.used--
	if s.used == 0 && (s.next != nil || s.previous != nil || t.ended.Load()) {
		t.dropSlab(s, class)
	}
}

func (t *thread) send(block *freeBlock) {
	for block.next = t.messages.Load(); !t.messages.CompareAndSwap(block.next, block); {
		block.next = t.messages.Load()
	}
	if t.ended.Load() { // nobody else would read it
		t.heap.mutex.Lock()
		defer t.heap.mutex.Unlock()
		if t.ended.Load() {
			t.readMessages()
		}
	}
}

func (t *thread) readMessages() {
	for block := t.messages.Swap(nil); block != nil; {
		p, entry := unsafe.Pointer(block), t.heap.pagemap.entry(unsafe.Pointer(block))
		block = block.next
		t.release(p, entry, int(uint8(entry.state.Load())))
	}
}

func (t *thread) AllocZeroed(size, align uint64) unsafe.Pointer {
	return allocator.Zeroed(t.Alloc(size, align), size)
}

func (t *thread) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if p != nil && int(uint8(t.heap.pagemap.entry(p).state.Load())) == classOf(newSize, align) {
		return p
	}
	return allocator.Move(t, p, oldSize, newSize, align)
}

func (h *Heap) Describe() allocator.Description {
	entries := h.pagemap.registered >> chunkOrder * uint64(unsafe.Sizeof(node{}))
	d := allocator.Description{Held: h.stats.held + entries, Metadata: entries, Counters: map[string]uint64{
		"reserved_bytes": h.pagemap.registered, "peak_committed_bytes": h.stats.peak, "global_lock_visits": h.global.visits,
		"splits": h.buddy.splits, "joins": h.buddy.joins,
	}}
	for _, t := range h.threads[1 : h.count+1] {
		d.Usable += uint64(t.usable)
		d.Metadata += t.slabs << smallestOrder
		d.Counters["slabs"] += t.slabs
		d.Counters["remote_frees"] += t.sent
		d.Counters["splits"] += t.small.splits + t.large.splits
		d.Counters["joins"] += t.small.joins + t.large.joins
	}
	return d
}
