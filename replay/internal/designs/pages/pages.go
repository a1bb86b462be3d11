// Package pages gets memory from the kernel for the allocator designs.
package pages

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Size is the kernel's page size.
var Size = uint64(os.Getpagesize())

// Largest is above any request that could be met, and low enough that sums of two do not overflow.
const Largest = 1 << 46

// RoundUp returns the least multiple of a power of two that is at least n.
func RoundUp(n, multiple uint64) uint64 { return (n + multiple - 1) &^ (multiple - 1) }

// AlignUp returns the first address from p on that is a multiple of a power of two.
func AlignUp(p unsafe.Pointer, multiple uint64) unsafe.Pointer {
	return unsafe.Add(p, -uint64(uintptr(p))&(multiple-1))
}

// Reserve maps address space with the given protection, or returns nil.
func Reserve(size uint64, protection int) unsafe.Pointer {
	p, err := unix.MmapPtr(-1, 0, nil, uintptr(size), protection, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil
	}
	return p
}

// Map maps zeroed memory, or returns nil.
func Map(size uint64) unsafe.Pointer { return Reserve(size, unix.PROT_READ|unix.PROT_WRITE) }

// ReserveAligned reserves inaccessible space whose address, plus an offset, is aligned.
func ReserveAligned(size, align, offset uint64) unsafe.Pointer {
	whole := Reserve(size+align, unix.PROT_NONE)
	if whole == nil {
		return nil
	}
	before := -(uint64(uintptr(whole)) + offset) & (align - 1)
	Unmap(whole, before)
	Unmap(unsafe.Add(whole, before+size), align-before)
	return unsafe.Add(whole, before)
}

// Unmap gives back whole pages.
func Unmap(p unsafe.Pointer, size uint64) {
	if size > 0 {
		unix.MunmapPtr(p, uintptr(size))
	}
}

// Commit makes the pages around some reserved bytes writable, and says whether it could.
func Commit(p unsafe.Pointer, size uint64) bool {
	skipped := uint64(uintptr(p)) & (Size - 1)
	return unix.Mprotect(unsafe.Slice((*byte)(unsafe.Add(p, -int(skipped))), skipped+size), unix.PROT_READ|unix.PROT_WRITE) == nil
}

// Discard gives back the memory of whole pages, and keeps their addresses.
func Discard(p unsafe.Pointer, size uint64) {
	unix.Madvise(unsafe.Slice((*byte)(p), size), unix.MADV_DONTNEED)
}
