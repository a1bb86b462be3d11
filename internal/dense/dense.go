// Package dense grows the tables that are indexed by a block's or a thread's number.
//
// A table of millions of blocks is read at random, so page faults and TLB misses are most of its
// cost. Large ones therefore ask for huge pages, and give their old pages back when they move.
package dense

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const large = 4 << 20

// Reach extends a table with zeros until it has the index. The table must never have been
// shortened, and the old slice must not be used again.
func Reach[T any](table []T, index int) []T {
	if index < cap(table) {
		return table[:max(len(table), index+1)]
	}
	return move(table, index+1)
}

func move[T any](table []T, length int) []T {
	factor := 2
	if uintptr(cap(table))*unsafe.Sizeof(table[0]) >= large/8 {
		factor = 8 // what is not touched takes no memory
	}
	moved := Make[T](max(length, factor*cap(table), 8))[:length]
	copy(moved, table)
	Release(table)
	return moved
}

// Make is like make.
func Make[T any](length int) []T {
	table := make([]T, length)
	advise(table, unix.MADV_HUGEPAGE)
	return table
}

// Release gives back a table's memory without waiting for the garbage collector.
func Release[T any](table []T) { advise(table, unix.MADV_DONTNEED) }

func advise[T any](table []T, advice int) {
	var one T
	if size := uintptr(cap(table)) * unsafe.Sizeof(one); size >= large {
		start, mask := unsafe.Pointer(unsafe.SliceData(table)), uintptr(os.Getpagesize()-1)
		skip := -uintptr(start) & mask
		unix.Madvise(unsafe.Slice((*byte)(unsafe.Add(start, skip)), (size-skip)&^mask), advice)
	}
}

// Numbers hands out IDs from 1, and reuses the latest that was given back.
type Numbers[ID ~uint32] struct {
	highest ID
	spare   []ID // never shortened, as Reach demands
	spares  int
}

// Take returns an ID that is not in use.
func (n *Numbers[ID]) Take() ID {
	if n.spares > 0 {
		n.spares--
		return n.spare[n.spares]
	}
	n.highest++
	return n.highest
}

// Give takes an ID back.
func (n *Numbers[ID]) Give(id ID) {
	if n.spares == len(n.spare) {
		n.spare = Reach(n.spare, n.spares)
	}
	n.spare[n.spares] = id
	n.spares++
}
