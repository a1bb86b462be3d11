// Package pageslab is the page-slab design: a slab for each block size, each a list of pages.
//
// A page has a node, which lives in a separate metadata page and points to the first of the page's
// free blocks. A block in use starts with a pointer to that node, so a free needs no search.
//
// The design serves nothing over a page, and no alignment above 8. Such a request goes straight to
// the page source, and is counted. It has no threads either, so here one lock guards it all. A full
// page leaves its slab's list until a block of it is freed, and no slab gives a page back.
package pageslab

import (
	"math/bits"
	"sync"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs/pages"
)

const (
	pageShift = 12
	// PageSize is the design's page, whatever the kernel's is.
	PageSize = 1 << pageShift
	minShift = 4
	wordSize = 8
)

// A Source supplies whole pages. Get returns nil if it has none.
type Source interface {
	Get(size uint64) unsafe.Pointer
	Put(p unsafe.Pointer, size uint64)
}

type kernelSource struct{}

func (kernelSource) Get(size uint64) unsafe.Pointer    { return pages.Map(size) }
func (kernelSource) Put(p unsafe.Pointer, size uint64) { pages.Unmap(p, size) }

type node struct {
	free  *freeBlock
	next  *node // the slab's next page that has a free block
	shift uint64
}

type freeBlock struct{ next *freeBlock }

// An outsider stands before a block that came straight from the source. Its owner is nil.
type outsider struct {
	start unsafe.Pointer
	size  uint64
	owner *node
}

type slab struct {
	first         *node
	pages, blocks uint64
}

// A Heap is its own handle for every thread.
type Heap struct {
	mutex  sync.Mutex
	source Source
	slabs  [pageShift + 1]slab
	nodes  []node // what is left of the latest metadata page

	metadataPages, tooLarge, aligned uint64
	outsiders, outsiderBytes         uint64 // live
}

// New returns an empty heap whose pages come from mmap.
func New() (*Heap, error) { return WithSource(kernelSource{}), nil }

// WithSource returns an empty heap whose pages come from a source.
func WithSource(source Source) *Heap { return &Heap{source: source} }

func (h *Heap) NewThread() allocator.Thread { return h }

func shiftFor(size uint64) int { return max(bits.Len64(size+wordSize-1), minShift) }

func ownerOf(p unsafe.Pointer) **node { return (**node)(unsafe.Add(p, -wordSize)) }

func outsiderOf(p unsafe.Pointer) *outsider {
	return (*outsider)(unsafe.Add(p, -int(unsafe.Sizeof(outsider{}))))
}

func (h *Heap) Alloc(size, align uint64) unsafe.Pointer {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if size > PageSize-wordSize || align > wordSize {
		return h.allocOutside(size, align)
	}
	shift := shiftFor(size)
	s := &h.slabs[shift]
	if s.first == nil && !h.addPage(shift) {
		return nil
	}
	page, block := s.first, s.first.free
	page.free = block.next
	if page.free == nil {
		s.first = page.next
	}
	s.blocks++
	p := unsafe.Add(unsafe.Pointer(block), wordSize)
	*ownerOf(p) = page
	return p
}

func (h *Heap) addPage(shift int) bool {
	if len(h.nodes) == 0 {
		metadata := h.source.Get(PageSize)
		if metadata == nil {
			return false
		}
		h.nodes = unsafe.Slice((*node)(metadata), PageSize/unsafe.Sizeof(node{}))
		h.metadataPages++
	}
	start := h.source.Get(PageSize)
	if start == nil {
		return false
	}
	page := &h.nodes[0]
	*page, h.nodes = node{shift: uint64(shift)}, h.nodes[1:]
	for offset := PageSize - 1<<shift; offset >= 0; offset -= 1 << shift {
		block := (*freeBlock)(unsafe.Add(start, offset))
		block.next, page.free = page.free, block
	}
	h.slabs[shift].first = page
	h.slabs[shift].pages++
	return true
}

func (h *Heap) allocOutside(size, align uint64) unsafe.Pointer {
	const front = uint64(unsafe.Sizeof(outsider{}))
	if size > pages.Largest || align > pages.Largest {
		return nil
	}
	whole := pages.RoundUp(front+size+max(align, wordSize)-wordSize, PageSize)
	start := h.source.Get(whole)
	if start == nil {
		return nil
	}
	if size > PageSize-wordSize {
		h.tooLarge++
	} else {
		h.aligned++
	}
	h.outsiders, h.outsiderBytes = h.outsiders+1, h.outsiderBytes+whole
	p := pages.AlignUp(unsafe.Add(start, front), align)
	*outsiderOf(p) = outsider{start: start, size: whole}
	return p
}

func (h *Heap) Free(p unsafe.Pointer) {
	if p == nil {
		return
	}
	h.mutex.Lock()
	defer h.mutex.Unlock()
	page := *ownerOf(p)
	if page == nil {
		o := *outsiderOf(p)
		h.outsiders, h.outsiderBytes = h.outsiders-1, h.outsiderBytes-o.size
		h.source.Put(o.start, o.size)
		return
	}
	s, block := &h.slabs[page.shift], (*freeBlock)(unsafe.Add(p, -wordSize))
	if page.free == nil {
		page.next, s.first = s.first, page
	}
	block.next, page.free = page.free, block
	s.blocks--
}

func (h *Heap) AllocZeroed(size, align uint64) unsafe.Pointer {
	return allocator.Zeroed(h.Alloc(size, align), size)
}

func (h *Heap) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if p != nil && newSize <= pages.Largest && uint64(uintptr(p))&(align-1) == 0 {
		if page := *ownerOf(p); page != nil && uint64(shiftFor(newSize)) == page.shift {
			return p
		} else if page == nil {
			if o := outsiderOf(p); pages.RoundUp(uint64(uintptr(p)-uintptr(o.start))+newSize, PageSize) == o.size {
				return p
			}
		}
	}
	return allocator.Move(h, p, oldSize, newSize, align)
}

func (h *Heap) Describe() allocator.Description {
	fronts := h.outsiders * uint64(unsafe.Sizeof(outsider{}))
	d := allocator.Description{
		Held: h.metadataPages*PageSize + h.outsiderBytes, Usable: h.outsiderBytes - fronts, Metadata: h.metadataPages*PageSize + fronts,
		Counters: map[string]uint64{
			"metadata_pages": h.metadataPages, "passed_on_as_too_large": h.tooLarge, "passed_on_as_aligned": h.aligned,
		},
		Columns: []string{"block_bytes", "pages", "used"},
	}
	for shift, s := range h.slabs {
		if s.pages > 0 {
			d.Rows = append(d.Rows, []uint64{1 << shift, s.pages, s.blocks})
			d.Held, d.Usable, d.Metadata = d.Held+s.pages*PageSize, d.Usable+s.blocks*(1<<shift-wordSize), d.Metadata+s.blocks*wordSize
		}
	}
	return d
}
