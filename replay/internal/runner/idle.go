package runner

import (
	"fmt"
	"unsafe"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// Nothing names the allocator that does nothing, against which a runner's own cost is measured.
const Nothing = "(nothing)"

func newHeap(designs allocator.Table, name string, config core.Config) (allocator.Heap, error) {
	if name == Nothing {
		return &idleHeap{}, nil
	}
	if designs[name] == nil {
		return nil, fmt.Errorf("no allocator in Go is called %q", name)
	}
	return designs[name](config)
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
