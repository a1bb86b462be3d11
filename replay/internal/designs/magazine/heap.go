package magazine

import (
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs/sizeclass"
)

// A Heap is malloc on top of a Registry: size class n is its class n+1.
type Heap struct {
	Registry
	caches        map[*Cache]bool // of the threads that are running
	retiredUsable uint64          // what the others allocated less what they freed, which may wrap round
}

// New returns an empty heap.
func New() (*Heap, error) {
	h := &Heap{caches: map[*Cache]bool{}}
	for class := range sizeclass.Of(chunkSize, 1) + 1 {
		h.Register(sizeclass.Size(class))
	}
	return h, nil
}

type thread struct{ Cache }

func (h *Heap) NewThread() allocator.Thread {
	t := &thread{*h.NewCache()}
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.caches[&t.Cache] = true
	return t
}

func (h *Heap) Retire(ended allocator.Thread) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	cache := &ended.(*thread).Cache
	h.retiredUsable += cache.usable()
	delete(h.caches, cache)
}

// usable returns the bytes that a cache has handed out, less those that it has taken back.
func (c *Cache) usable() (bytes uint64) {
	for _, e := range c.entries {
		bytes += uint64(e.live) * e.class.press.size
	}
	return bytes
}

func (t *thread) Alloc(size, align uint64) unsafe.Pointer {
	if size > chunkSize || align > chunkSize {
		return nil
	}
	return t.Allocate(Class(sizeclass.Of(size, align) + 1))
}

func (t *thread) AllocZeroed(size, align uint64) unsafe.Pointer {
	return allocator.Zeroed(t.Alloc(size, align), size)
}

func (t *thread) Free(p unsafe.Pointer) {
	if p != nil {
		t.Release(metadataOf(p).class, p)
	}
}

func (t *thread) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if p != nil && metadataOf(p).class == Class(sizeclass.Of(newSize, align)+1) {
		return p
	}
	return allocator.Move(t, p, oldSize, newSize, align)
}

func (h *Heap) Describe() allocator.Description {
	d := allocator.Description{
		Usable:   h.retiredUsable,
		Metadata: h.mill.spans/spanAlignment*uint64(unsafe.Sizeof(spanMetadata{})) + h.rack.made*uint64(unsafe.Sizeof(magazine{})),
		Counters: map[string]uint64{
			"chunks": h.mill.chunks, "span_bytes": h.mill.spans, "magazines": h.rack.made, "magazines_on_the_rack": h.rack.empty.count,
		},
	}
	for _, class := range h.classes {
		d.Counters["full_magazines"] += class.full.count
		d.Counters["partial_magazines"] += class.partial.count
		d.Counters["objects_pressed"] += class.press.pressed
	}
	for cache := range h.caches {
		d.Metadata += uint64(len(cache.entries)) * uint64(unsafe.Sizeof(entry{}))
		d.Usable += cache.usable()
	}
	d.Held = h.mill.spans + d.Metadata
	return d
}
