package designs

import (
	"sync"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/allocator"
)

// smallocHeap gives no sizes: the heap keeps no counts, so replay gets them from the model.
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
