package core

import (
	"sync/atomic"
	"unsafe"
)

// slabs is the allocator behind both Heap and Model: one lock-free list per slab and class.
//
// A head holds the first free slot's number in its low half. Its high half counts pushes, so a
// pop that was overtaken by "pop, pop, push" fails although the same slot is first again (ABA).
//
// A free slot's link holds next - (slot + 1). Untouched memory is zero, so it reads as a list of
// all slots in order, and nothing needs initialising.
type slabs struct {
	base      unsafe.Pointer                   // a Heap's links are the first word of each free slot
	links     *[maxSlabs * classCount][]uint32 // a Model's links are here, in the order of the heads
	sentinels [classCount]uint32               // by class, the slot number that ends a list
	promoted  [65]uint8                        // by class, what Grower.Promote gives
	layout    Layout
	threads   atomic.Uint32 // how many have been given a slab

	// Go checks a pointer for nil by reading its first byte, so if the heads came first, every
	// thread would fight over slab 0's cache line.
	_     [64]byte
	heads [maxSlabs * classCount]uint64
}

const pushCount = 1 << 32

func newSlabs(config Config) (*slabs, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	grower := DefaultGrower(4096)
	if config.Grower != nil {
		grower = *config.Grower
	}
	s := &slabs{layout: config.Layout}
	for class := MinClass; class <= MaxClass; class++ {
		s.sentinels[class] = uint32(config.Layout.SlotsPerSlab(class))
	}
	for class := range s.promoted {
		s.promoted[class] = uint8(grower.Promote(class))
	}
	return s, nil
}

func (s *slabs) link(o Offset) *uint32 {
	if s.links == nil {
		return (*uint32)(unsafe.Add(s.base, o))
	}
	return s.modelLink(o)
}

func (s *slabs) modelLink(o Offset) *uint32 {
	links, slot := &s.links[listIndex(o)], o.Slot()
	if len(*links) <= int(slot) {
		length := min(2*int(slot)+1, int(s.sentinels[o.Class()]))
		*links = append(*links, make([]uint32, length-len(*links))...)
	}
	return &(*links)[slot]
}

// swap changes a head if it is still as it was seen. A Model has one goroutine, so its always is.
func (s *slabs) swap(list *uint64, seen, next uint64) bool {
	if s.links == nil {
		return atomic.CompareAndSwapUint64(list, seen, next)
	}
	*list = next
	return true
}

// listIndex numbers a slot's list. Its slab and class are adjacent bits of the offset.
func listIndex(o Offset) Offset { return o >> classShift % (maxSlabs * classCount) }

// list returns the head of a slot's list.
func (s *slabs) list(o Offset) *uint64 { return &s.heads[listIndex(o)] }

// popped returns a head with its first slot, whose link is given, taken off. If another thread
// got the slot first the link is garbage, but then the head has changed and the swap fails.
func popped(head uint64, link uint32) uint64 {
	return head&^(pushCount-1) | uint64(uint32(head)+1+link)
}

// pushed returns a head with slot put first, and the link that the slot must hold.
func pushed(head uint64, slot uint32) (uint64, uint32) {
	return (head | (pushCount - 1)) + 1 + uint64(slot), uint32(head) - slot - 1
}
