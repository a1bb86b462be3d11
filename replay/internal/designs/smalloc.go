package designs

import (
	"sync"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// smallocHeap gives no sizes: the heap keeps no counts, so replay gets them from the model.
type smallocHeap struct {
	heap    *core.Heap
	mutex   sync.Mutex
	threads map[*core.Thread]bool // those that are running
	retired core.Contention       // what the others met
}

func newSmalloc(config core.Config) (allocator.Heap, error) {
	heap, err := core.NewHeap(config)
	return &smallocHeap{heap: heap, threads: map[*core.Thread]bool{}}, err
}

func (h *smallocHeap) NewThread() allocator.Thread {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	thread := h.heap.NewThread()
	h.threads[thread] = true
	return thread
}

func (h *smallocHeap) Retire(ended allocator.Thread) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	thread := ended.(*core.Thread)
	h.retired.Collisions += thread.Contention().Collisions
	h.retired.Failovers += thread.Contention().Failovers
	delete(h.threads, thread)
}

func (h *smallocHeap) Describe() allocator.Description {
	counters := map[string]uint64{"collisions": h.retired.Collisions, "failovers": h.retired.Failovers}
	for thread := range h.threads {
		counters["collisions"] += thread.Contention().Collisions
		counters["failovers"] += thread.Contention().Failovers
	}
	return allocator.Description{Counters: counters}
}
