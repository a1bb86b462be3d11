package check

import (
	"container/list"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
)

// idleHeaps holds the heaps of the processes that have no thread left, but are not known to have
// ended. Most have; but a thread is unknown until its first call, so one of them may go on.
//
// The oldest are forgotten once they all take more than idleBytes. If a forgotten process does go
// on, it is checked as after a gap, which can miss a fault but cannot make one up.
type idleHeaps struct {
	queue     list.List // of idleHeap, from the oldest
	byProcess map[trace.ProcessID]*list.Element
	bytes     int
	forgotten []bool // by ProcessID
	returned  uint64 // how many went on after they were forgotten
}

type idleHeap struct {
	process trace.ProcessID
	heap    *heapState
}

const idleBytes = 2 << 20

// footprint is roughly the memory that a heapState takes.
func (h *heapState) footprint() int {
	const fixed, hashTable, perBlock, perRegion = 1 << 10, 12 << 10, 48, 96
	bytes := fixed + perBlock*(cap(h.blocks)+cap(h.misplaced)) + perRegion*cap(h.regions)
	if h.regionIDs.Len() > 0 {
		bytes += hashTable
	}
	return bytes
}

// add keeps the newest heap however large it is, so that a process whose threads come one after
// another loses nothing.
func (q *idleHeaps) add(process trace.ProcessID, heap *heapState) {
	if q.byProcess == nil {
		q.byProcess = map[trace.ProcessID]*list.Element{}
	}
	q.byProcess[process] = q.queue.PushBack(idleHeap{process, heap})
	q.bytes += heap.footprint()
	for q.bytes > idleBytes && q.queue.Len() > 1 {
		oldest := q.queue.Front().Value.(idleHeap).process
		q.take(oldest)
		q.forget(oldest)
	}
}

// take removes a process's heap and returns it, or nil.
func (q *idleHeaps) take(process trace.ProcessID) *heapState {
	element := q.byProcess[process]
	if element == nil {
		return nil
	}
	delete(q.byProcess, process)
	heap := q.queue.Remove(element).(idleHeap).heap
	q.bytes -= heap.footprint()
	return heap
}

func (q *idleHeaps) forget(process trace.ProcessID) {
	q.forgotten = dense.Reach(q.forgotten, int(process))
	q.forgotten[process] = true
}

// setAside lets go of the heap of a process with no threads, at once if the process has ended.
func (c *Checker) setAside(process threadless) {
	if int(process.id) >= len(c.heaps) || c.heaps[process.id] == nil {
		return
	}
	if process.ended {
		c.idle.forget(process.id)
	} else {
		c.idle.add(process.id, c.heaps[process.id])
	}
	c.heaps[process.id] = nil
}

// open gives a process its heap back, or a new one.
func (c *Checker) open(process trace.ProcessID) {
	heap := c.idle.take(process)
	if heap == nil {
		forgotten := int(process) < len(c.idle.forgotten) && c.idle.forgotten[process]
		if forgotten {
			c.idle.returned++
		}
		heap = c.newHeap(forgotten)
	}
	c.heaps = dense.Reach(c.heaps, int(process))
	c.heaps[process] = heap
}
