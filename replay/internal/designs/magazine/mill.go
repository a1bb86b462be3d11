package magazine

import (
	"sync"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/designs/pages"
)

// A chunk's data is aligned to its size, so an address leads to its span's metadata:
//
//	guard 2 MiB | metadata 2 MiB | guard 2 MiB | data 1 GiB | guard 2 MiB
const (
	chunkSize     = 1 << 30
	guardSize     = 2 << 20
	metadataSize  = 2 << 20
	spanAlignment = 16 << 10
	usualSpan     = 64 << 10
)

// spanMetadata describes one 16 KiB range. A span's first also holds its bump pointer.
type spanMetadata struct {
	class Class // zero until the range is given to one, and then for good
	next  unsafe.Pointer
	left  uint64 // objects
	_     uint64
}

const _ = uint(metadataSize - chunkSize/spanAlignment*unsafe.Sizeof(spanMetadata{})) // it must fit

func metadataOf(p unsafe.Pointer) *spanMetadata {
	offset := int(uintptr(p) & (chunkSize - 1))
	return (*spanMetadata)(unsafe.Add(p, -offset-guardSize-metadataSize+offset/spanAlignment*int(unsafe.Sizeof(spanMetadata{}))))
}

// The mill cuts spans from one chunk at a time, for all presses. Chunks never go away.
type mill struct {
	mutex  sync.Mutex
	data   unsafe.Pointer
	used   uint64
	chunks uint64
	spans  uint64 // bytes
}

func (m *mill) span(size, align uint64) unsafe.Pointer {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	start := pages.RoundUp(m.used, align)
	if m.data == nil || start+size > chunkSize {
		const front = guardSize + metadataSize + guardSize
		whole := pages.ReserveAligned(front+chunkSize+guardSize, chunkSize, front)
		if whole == nil || !pages.Commit(unsafe.Add(whole, guardSize), metadataSize) || !pages.Commit(unsafe.Add(whole, front), chunkSize) {
			return nil
		}
		m.data, m.chunks, start = unsafe.Add(whole, front), m.chunks+1, 0
	}
	m.used, m.spans = start+size, m.spans+size
	return unsafe.Add(m.data, start)
}

// A press makes one class's new objects. They never come back to it. Its class's lock guards it.
type press struct {
	mill    *mill
	class   Class
	size    uint64
	span    *spanMetadata
	pressed uint64
}

// object returns a new one, or nil. It starts another span only if told that it may.
func (p *press) object(mayGrow bool) unsafe.Pointer {
	if (p.span == nil || p.span.left == 0) && (!mayGrow || !p.newSpan()) {
		return nil
	}
	object := p.span.next
	p.span.next, p.span.left, p.pressed = unsafe.Add(object, p.size), p.span.left-1, p.pressed+1
	return object
}

func (p *press) newSpan() bool {
	size := pages.RoundUp(max(usualSpan/p.size, 1)*p.size, spanAlignment)
	start := p.mill.span(size, max(spanAlignment, p.size&-p.size))
	if start == nil {
		return false
	}
	for offset := uint64(0); offset < size; offset += spanAlignment {
		metadataOf(unsafe.Add(start, offset)).class = p.class
	}
	p.span = metadataOf(start)
	p.span.next, p.span.left = start, size/p.size
	return true
}
