// Package allocator is the interface through which replay drives an allocator written in Go.
package allocator

import "unsafe"

// A Heap is one instance of an allocator.
type Heap interface {
	NewThread() Thread
	// Describe is called while no thread is running.
	Describe() Description
}

// A Thread is one thread's handle. Its methods behave as those of core.Thread.
type Thread interface {
	Alloc(size, align uint64) unsafe.Pointer
	AllocZeroed(size, align uint64) unsafe.Pointer
	Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer
	Free(p unsafe.Pointer)
}

// An Exiter is a Thread that has something to do when its thread ends.
type Exiter interface{ Exit() }

// A Description is a heap's account of itself.
type Description struct {
	Counters map[string]uint64
}
