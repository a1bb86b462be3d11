// Package allocator is the interface through which replay drives an allocator written in Go.
package allocator

import (
	"unsafe"

	"github.com/heaptape/heaptape/core"
)

// A Heap is one instance of an allocator.
type Heap interface {
	NewThread() Thread
	// Describe is called while no thread is running.
	Describe() Description
}

// A Thread is one thread's handle. Its methods behave as those of core.Thread, but that a
// request for no bytes may be served. An alignment is a power of two.
type Thread interface {
	Alloc(size, align uint64) unsafe.Pointer
	AllocZeroed(size, align uint64) unsafe.Pointer
	Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer
	Free(p unsafe.Pointer)
}

// An Exiter is a Thread that has something to do when its thread ends.
type Exiter interface{ Exit() }

// A Retirer is a Heap that keeps track of its threads, and so must be told to forget one.
type Retirer interface {
	// Retire takes a thread that has exited, and will not be used again.
	Retire(Thread)
}

// A Table gives, by name, the function that makes each allocator's heap. Only smalloc has a use for
// the configuration. A heap lasts as long as the process.
type Table map[string]func(core.Config) (Heap, error)

// A Description is a heap's account of itself. Its sizes are of the space that it has set aside,
// whether or not that has been written to:
//
//	Held = Usable + Metadata + what is free
type Description struct {
	Held     uint64
	Usable   uint64 // what the live blocks have room for
	Metadata uint64

	Counters map[string]uint64
	Columns  []string // of a table, if it has one
	Rows     [][]uint64
}

// Zeroed clears a new block, if there is one.
func Zeroed(p unsafe.Pointer, size uint64) unsafe.Pointer {
	if p != nil {
		clear(unsafe.Slice((*byte)(p), size))
	}
	return p
}

// Move is Realloc for a block that cannot stay where it is, or is nil.
func Move(thread Thread, p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	moved := thread.Alloc(newSize, align)
	if moved != nil && p != nil {
		copy(unsafe.Slice((*byte)(moved), newSize), unsafe.Slice((*byte)(p), oldSize))
		thread.Free(p)
	}
	return moved
}
