// Package magazine is Slitter's design: a slab allocator with per-thread caches of magazines.
//
// From the outside in:
//
//  1. A thread's Cache has, for each class, a magazine to allocate from, one to free into, and a
//     buffer that carries a full one from the second to the first (cache.go).
//  2. A class has lists of full and of partial magazines. Empty ones go to the rack (this file).
//  3. A class's press makes new objects from a span, which the mill cuts from a chunk (mill.go).
//
// All state only grows: a class is never unregistered, and an address keeps its class for good. So
// a free with the wrong class is caught by one load, and the heap then panics.
//
// The design has no malloc. heap.go registers a ladder of sizes up to 1 GiB, and refuses more.
package magazine

import (
	"slices"
	"sync"
	"unsafe"
)

const capacity = 30

// A magazine is a bounded stack of one class's free objects.
type magazine struct {
	next    *magazine
	count   int
	objects [capacity]unsafe.Pointer
}

func (m *magazine) push(p unsafe.Pointer) { m.objects[m.count], m.count = p, m.count+1 }

func (m *magazine) pop() unsafe.Pointer {
	m.count--
	return m.objects[m.count]
}

type stack struct {
	top   *magazine
	count uint64
}

func (s *stack) push(m *magazine) { m.next, s.top, s.count = s.top, m, s.count+1 }

func (s *stack) pop() *magazine {
	m := s.top
	if m != nil {
		s.top, s.count = m.next, s.count-1
	}
	return m
}

// The rack makes and recycles empty magazines, for all classes.
type rack struct {
	mutex sync.Mutex
	empty stack
	made  uint64
}

func (r *rack) take() *magazine {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if m := r.empty.pop(); m != nil {
		return m
	}
	r.made++
	return &magazine{}
}

func (r *rack) give(m *magazine) {
	r.mutex.Lock()
	r.empty.push(m)
	r.mutex.Unlock()
}

// A Class is a registered size of object. Classes count from 1.
type Class uint32

type classInfo struct {
	mutex         sync.Mutex
	full, partial stack
	rack          *rack
	press         press
}

// A Registry is a set of classes, with the rack and the mill that they share.
type Registry struct {
	mutex   sync.Mutex
	classes []*classInfo
	rack    rack
	mill    mill
}

// Register adds a class of objects of 1 byte to 1 GiB. They are aligned to the largest power of two
// that divides the size.
func (r *Registry) Register(size uint64) Class {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	class := Class(len(r.classes) + 1)
	r.classes = append(r.classes, &classInfo{rack: &r.rack, press: press{mill: &r.mill, class: class, size: size}})
	return class
}

// store takes back a magazine, which may be nil, in any state.
func (c *classInfo) store(m *magazine) {
	switch {
	case m == nil:
	case m.count == 0:
		c.rack.give(m)
	default:
		c.mutex.Lock()
		if m.count == capacity {
			c.full.push(m)
		} else {
			c.partial.push(m)
		}
		c.mutex.Unlock()
	}
}

// refill trades an empty magazine, or nil, for one that is empty only if there is no memory.
func (c *classInfo) refill(empty *magazine) *magazine {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for _, list := range [...]*stack{&c.full, &c.partial} {
		if m := list.pop(); m != nil {
			c.store(empty)
			return m
		}
	}
	if empty == nil {
		empty = c.rack.take()
	}
	for empty.count < capacity {
		p := c.press.object(empty.count == 0)
		if p == nil {
			break
		}
		empty.push(p)
	}
	slices.Reverse(empty.objects[:empty.count]) // so that they are handed out in the order of their addresses
	return empty
}

// withRoom returns a magazine that is not full.
func (c *classInfo) withRoom() *magazine {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if m := c.partial.pop(); m != nil {
		return m
	}
	return c.rack.take()
}
