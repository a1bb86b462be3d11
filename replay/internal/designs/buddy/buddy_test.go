package buddy

import (
	"math/rand/v2"
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/designs/sizeclass"
)

func freeOrders(b *buddyRange) (orders []int) {
	for order, p := range b.free {
		for ; p != nil; p = b.node(p).next {
			orders = append(orders, order)
		}
	}
	return orders
}

// One small allocation takes a chunk for its slab's metadata and a chunk for the slab.
func TestFirstAllocationWindsTheWholeChain(t *testing.T) {
	h, _ := New()
	front := h.NewThread().(*thread)
	p := front.Alloc(100, 1)
	testkit.Equal(t, "global: 2, 4 and 8 MiB", freeOrders(&h.buddy), []int{21, 22, 23})
	testkit.Equal(t, "large: 32 KiB to 1 MiB", freeOrders(&front.large), []int{15, 16, 17, 18, 19, 20})
	testkit.Equal(t, "small: 64 B to 8 KiB", freeOrders(&front.small), []int{6, 7, 8, 9, 10, 11, 12, 13})
	testkit.Equal(t, "reserved, committed", []uint64{h.pagemap.registered, h.stats.held}, []int{16 << 20, 2 << 20})

	entry := h.pagemap.entry(p)
	testkit.Equal(t, "entries: the slab's, its metadata's, a foreign address's",
		[]uint64{entry.state.Load(), h.pagemap.entry(entry.next).state.Load(), h.pagemap.entry(unsafe.Pointer(h)).state.Load()},
		[]uint64{1<<8 | 6, backend, 0})
	testkit.Equal(t, "constants",
		[]any{sizeclass.Size(smallClasses - 1), unsafe.Sizeof(slab{}) <= 1<<smallestOrder}, []any{largestSmall, true})
}

func TestEverythingCoalesces(t *testing.T) {
	h, _ := New()
	owner, other, random := h.NewThread().(*thread), h.NewThread().(*thread), rand.New(rand.NewPCG(1, 4))
	var blocks []unsafe.Pointer
	for range 20_000 {
		blocks = append(blocks, owner.Alloc(1+random.Uint64N(1<<random.IntN(23)), 1))
	}
	for n, i := range random.Perm(len(blocks)) {
		if n == len(blocks)/2 {
			owner.Exit()
		}
		if n < len(blocks)/2 && n%2 == 0 {
			owner.Free(blocks[i])
		} else {
			other.Free(blocks[i])
		}
	}
	whole := uint64(0)
	for _, order := range freeOrders(&h.buddy) {
		whole += 1 << order
		if order < globalOrder {
			t.Errorf("a range of order %d did not join its buddy", order)
		}
	}
	testkit.Equal(t, "free in the global range, committed", []uint64{whole, h.stats.held}, []uint64{h.pagemap.registered, 0})
}
