package kingsley

import (
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/designs/pages"
)

func TestMisuseIsCaught(t *testing.T) {
	h, _ := New()
	twice, over, under := h.Alloc(20, 1), h.Alloc(20, 1), h.Alloc(20, 1)
	h.Free(twice)
	*(*byte)(unsafe.Add(over, 20)) = 0
	*(*byte)(unsafe.Add(under, -1)) = 0xff
	testkit.Panics(t, "already freed", func() { h.Free(twice) })
	testkit.Panics(t, "was overrun", func() { h.Realloc(over, 20, 21, 1) })
	testkit.Panics(t, "was underrun", func() { h.Free(under) })
}

func TestTable(t *testing.T) {
	h, _ := New()
	perPage := pages.Size / 64
	for range perPage {
		h.Alloc(20, 1) // 38 bytes with its overhead
	}
	p := h.Alloc(20, 1)
	testkit.Equal(t, "realloc stays up to the bucket's end",
		[]bool{h.Realloc(p, 20, 46, 1) == p, h.Realloc(p, 46, 47, 1) == p}, []bool{true, false})
	h.Free(h.Alloc(1<<20, 1))
	testkit.Equal(t, "table", h.Describe().Rows,
		[][]uint64{{64, perPage, perPage, perPage + 1, 2, 0}, {128, perPage/2 - 1, 1, 1, 1, 0}, {2 << 20, 0, 0, 1, 1, 1}})
}
