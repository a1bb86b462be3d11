package magazine

import (
	"fmt"
	"unsafe"
)

// A Cache is one thread's. After Exit it still works, and keeps nothing.
type Cache struct {
	registry *Registry
	entries  []entry // by class, less one
	exited   bool
}

// An entry gets its magazines when it first needs them.
type entry struct {
	allocating, freeing, buffer *magazine
	class                       *classInfo
	live                        int64 // allocations less frees
}

// NewCache returns a cache for one thread.
func (r *Registry) NewCache() *Cache { return &Cache{registry: r} }

func (c *Cache) entry(class Class) *entry {
	if int(class) > len(c.entries) {
		c.extend()
	}
	return &c.entries[class-1]
}

func (c *Cache) extend() {
	c.registry.mutex.Lock()
	defer c.registry.mutex.Unlock()
	for _, class := range c.registry.classes[len(c.entries):] {
		c.entries = append(c.entries, entry{class: class})
	}
}

// Allocate returns an object of a class, or nil.
func (c *Cache) Allocate(class Class) unsafe.Pointer {
	e := c.entry(class)
	if e.allocating == nil || e.allocating.count == 0 {
		if e.buffer != nil {
			e.class.store(e.allocating)
			e.allocating, e.buffer = e.buffer, nil
		} else {
			e.allocating = e.class.refill(e.allocating)
			if e.allocating.count == 0 {
				return nil
			}
		}
	}
	p := e.allocating.pop()
	e.live++
	if c.exited {
		e.evict()
	}
	return p
}

// Release frees an object, which must be of the class.
func (c *Cache) Release(class Class, p unsafe.Pointer) {
	if actual := metadataOf(p).class; actual != class {
		panic(fmt.Sprintf("magazine: %p is of class %d, and was freed as class %d", p, actual, class))
	}
	e := c.entry(class)
	if e.freeing == nil || e.freeing.count == capacity {
		if e.freeing != nil {
			e.class.store(e.buffer)
			e.buffer = e.freeing
		}
		e.freeing = e.class.withRoom()
	}
	e.freeing.push(p)
	e.live--
	if c.exited {
		e.evict()
	}
}

// Exit returns the thread's magazines to their classes and the rack.
func (c *Cache) Exit() {
	c.exited = true
	for i := range c.entries {
		c.entries[i].evict()
	}
}

func (e *entry) evict() {
	e.class.store(e.allocating)
	e.class.store(e.freeing)
	e.class.store(e.buffer)
	e.allocating, e.freeing, e.buffer = nil, nil, nil
}
