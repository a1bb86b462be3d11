package core

import "sync/atomic"

// Contention counts the times that a thread could not use the list it tried first.
type Contention struct {
	Collisions uint64 // compare-and-swaps lost to another thread, in allocation or free
	Failovers  uint64 // allocations that moved the thread to another slab
}

// A cursor is one thread's place in the slabs.
type cursor struct {
	*slabs
	slab       int // -1 until the thread first needs one
	contention Contention
}

func (c *cursor) ownSlab() int {
	if c.slab < 0 {
		c.slab = int(c.threads.Add(1)-1) % c.layout.Slabs()
	}
	return c.slab
}

func (c *cursor) alloc(size, align uint64) Offset {
	class := Class(size, align)
	if size == 0 || class > MaxClass {
		return 0
	}
	start := c.ownSlab()
	return c.take(start, start, class)
}

// take pops a slot of at least the given class, on a lap that began at slab start.
func (c *cursor) take(start, slab, class int) Offset {
	for metFull := false; class <= MaxClass; {
		list := c.list(offsetOf(slab, class, 0))
		if head := atomic.LoadUint64(list); uint32(head) == c.sentinels[class] {
			metFull = true
		} else if o := offsetOf(slab, class, uint32(head)); c.swap(list, head, popped(head, *c.link(o))) {
			if slab != start {
				c.slab = slab
				c.contention.Failovers++
			}
			return o
		} else {
			c.contention.Collisions++
		}
		slab = c.layout.nextSlab(slab)
		if slab == start && metFull {
			class, metFull = class+1, false
		}
	}
	return 0
}

// resize returns the slot for a block of the new size: old itself, a new one, or zero.
// The caller copies, then frees old.
func (c *cursor) resize(old Offset, size, align uint64) Offset {
	class := Class(size, align)
	switch {
	case class <= old.Class():
		return old
	case class > MaxClass:
		return 0
	}
	start := old.Slab()
	if c.layout == Layout75 {
		start = c.ownSlab()
	}
	return c.take(start, start, int(c.promoted[class]))
}
