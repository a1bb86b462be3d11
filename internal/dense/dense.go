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
	if index < len(table) {
		return table
	}
	return extend(table, index+1)
}

// extend writes the new entries, though they are zero already. A fresh page that is first read
// takes two faults, and the second interrupts every other core.
func extend[T any](table []T, length int) []T {
	old := len(table)
	if length > cap(table) {
		table = move(table, length)
	}
	clear(table[old:length])
	return table[:length]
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

// Ahead is like Reach, and goes a little further, for a loop that leaves its usual path at a table's end.
func Ahead[T any](table []T, index int) []T { return Reach(table, index|255) }

// Numbers hands out IDs from 1, and reuses the latest that was given back.
type Numbers[ID ~uint32] struct {
	highest ID
	spare   []ID // has room for all, so that Give needs no call
	spares  int
}

// Take returns an ID that is not in use.
func (n *Numbers[ID]) Take() ID {
	id := n.Next()
	if !n.TakeAtOnce() {
		Release(n.spare) // it is empty
		n.spare, n.highest = Make[ID](max(4*int(id), 64)), id
	}
	return id
}

// Next returns what Take would.
func (n *Numbers[ID]) Next() ID {
	if n.spares > 0 {
		return n.spare[n.spares-1]
	}
	return n.highest + 1
}

// TakeAtOnce takes that, unless it would need memory. It makes no call.
func (n *Numbers[ID]) TakeAtOnce() (taken bool) {
	if n.spares > 0 {
		n.spares--
	} else if int(n.highest) < len(n.spare) {
		n.highest++
	} else {
		return false
	}
	return true
}

// Give takes an ID back.
func (n *Numbers[ID]) Give(id ID) {
	n.spare[n.spares] = id
	n.spares++
}
