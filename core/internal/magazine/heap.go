package magazine

import (
	"unsafe"

	"github.com/heaptape/heaptape/core/internal/sizeclass"
	"github.com/heaptape/heaptape/internal/allocator"
)

// A Heap is malloc on top of a Registry: size class n is its class n+1.
type Heap struct {
	Registry
	caches []*Cache
}

// New returns an empty heap.
func New() (*Heap, error) {
	h := &Heap{}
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
	h.caches = append(h.caches, &t.Cache)
	return t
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
		Metadata: h.mill.spans/spanAlignment*uint64(unsafe.Sizeof(spanMetadata{})) + h.rack.made*uint64(unsafe.Sizeof(magazine{})),
		Counters: map[string]uint64{"chunks": h.mill.chunks, "span_bytes": h.mill.spans, "magazines": h.rack.made, "magazines_on_the_rack": h.rack.empty.count},
	}
	for _, class := range h.classes {
		d.Counters["full_magazines"] += class.full.count
		d.Counters["partial_magazines"] += class.partial.count
		d.Counters["objects_pressed"] += class.press.pressed
	}
	for _, cache := range h.caches {
		d.Metadata += uint64(len(cache.entries)) * uint64(unsafe.Sizeof(entry{}))
		for _, e := range cache.entries {
			d.Usable += uint64(e.live) * e.class.press.size
		}
	}
	d.Held = h.mill.spans + d.Metadata
	return d
}
