package pageslab

import (
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/internal/testkit"
)

type rationed struct {
	kernelSource
	left int
}

func (r *rationed) Get(size uint64) unsafe.Pointer {
	if int(size/PageSize) > r.left {
		return nil
	}
	r.left -= int(size / PageSize)
	return r.kernelSource.Get(size)
}

func (r *rationed) Put(p unsafe.Pointer, size uint64) {
	r.left += int(size / PageSize)
	r.kernelSource.Put(p, size)
}

func TestPagesComeFromTheSource(t *testing.T) {
	source := &rationed{left: 3}
	h := WithSource(source)
	h.Free(h.Alloc(5000, 1))
	h.Free(h.Alloc(8, 64))
	testkit.Equal(t, "pages left", source.left, 3)

	var blocks []unsafe.Pointer
	for p := h.Alloc(64, 1); p != nil; p = h.Alloc(64, 1) {
		blocks = append(blocks, p)
	}
	// One page holds the nodes, and two hold blocks of 128 bytes whose first 8 are the owner.
	testkit.Equal(t, "blocks, offset, spacing",
		[]any{len(blocks), uintptr(blocks[0]) % PageSize, uintptr(blocks[1]) - uintptr(blocks[0])}, []int{64, 8, 128})
	h.Free(blocks[5])
	testkit.Equal(t, "a full page comes back", h.Alloc(100, 1), blocks[5])
	testkit.Equal(t, "counters", h.Describe().Counters,
		map[string]int{"metadata_pages": 1, "passed_on_as_aligned": 1, "passed_on_as_too_large": 1})
}
