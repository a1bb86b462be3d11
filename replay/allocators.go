package replay

import (
	"sync"
	"unsafe"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/allocator"
)

// nothing names the allocator that does nothing, against which a runner's own cost is measured.
const nothing = "(nothing)"

// goAllocators holds the allocators written in Go.
var goAllocators = map[string]func(core.Config) (allocator.Heap, error){
	nothing:   func(core.Config) (allocator.Heap, error) { return &idleHeap{}, nil },
	"smalloc": newSmalloc,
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

type smallocHeap struct {
	heap    *core.Heap
	mutex   sync.Mutex
	threads []*core.Thread
}

func newSmalloc(config core.Config) (allocator.Heap, error) {
	heap, err := core.NewHeap(config)
	return &smallocHeap{heap: heap}, err
}

func (h *smallocHeap) NewThread() allocator.Thread {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.threads = append(h.threads, h.heap.NewThread())
	return h.threads[len(h.threads)-1]
}

func (h *smallocHeap) Describe() allocator.Description {
	counters := map[string]uint64{"collisions": 0, "failovers": 0}
	for _, thread := range h.threads {
		counters["collisions"] += thread.Contention().Collisions
		counters["failovers"] += thread.Contention().Failovers
	}
	return allocator.Description{Counters: counters}
}
