// Package sizeclass rounds sizes to steps of 16 bytes up to 64, and then to four steps for each
// doubling, so that rounding loses at most a fifth.
package sizeclass

import "math/bits"

// Of returns the class for a request. A block at a multiple of that class's size, from a base that
// is aligned as well, has the alignment.
func Of(size, align uint64) int {
	last := (max(size, 1) - 1) | (align - 1)
	shift := max(bits.Len64(last)-3, 4)
	return 4*(shift-4) + int(last>>shift)
}

// Size returns the size of a class's blocks.
func Size(class int) uint64 {
	doublings := max(class/4-1, 0)
	return uint64(class-4*doublings+1) << (4 + doublings)
}
