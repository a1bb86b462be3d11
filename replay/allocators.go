package replay

import (
	"unsafe"

	"github.com/heaptape/heaptape/core"
	_ "github.com/heaptape/heaptape/core/designs" // fills allocator.Designs
	"github.com/heaptape/heaptape/internal/allocator"
)

// nothing names the allocator that does nothing, against which a runner's own cost is measured.
const nothing = "(nothing)"

func newHeap(name string, config core.Config) (allocator.Heap, error) {
	if name == nothing {
		return &idleHeap{}, nil
	}
	return allocator.Designs[name](config)
}

// An idleHeap is its own only block, since runFast touches small blocks even so.
type idleHeap [4096]byte

func (h *idleHeap) NewThread() allocator.Thread            { return &idleHeap{} }
func (h *idleHeap) Describe() allocator.Description        { return allocator.Description{} }
func (h *idleHeap) Alloc(_, _ uint64) unsafe.Pointer       { return unsafe.Pointer(h) }
func (h *idleHeap) AllocZeroed(_, _ uint64) unsafe.Pointer { return unsafe.Pointer(h) }
func (h *idleHeap) Free(unsafe.Pointer)                    {}
func (h *idleHeap) Realloc(p unsafe.Pointer, _, _, _ uint64) unsafe.Pointer {
	return unsafe.Pointer(h)
}
