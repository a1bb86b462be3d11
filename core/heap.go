package core

import (
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Heap is smalloc on reserved address space. Its memory is outside the Go heap: the garbage
// collector neither frees nor scans it, so it must not hold the only pointer to a Go value.
//
// A Heap is safe for concurrent use, through one [Thread] per goroutine.
type Heap struct {
	slabs    *slabs
	mapping  []byte
	released Offset // the class bits of the smallest slots that are given back
}

// NewHeap reserves a heap. That takes address space, not memory; with 47-bit addresses, up to
// seven heaps of [Layout75] fit in one process.
func NewHeap(config Config) (*Heap, error) {
	s, err := newSlabs(config)
	if err != nil {
		return nil, err
	}
	const largestSlot = 1 << MaxClass // the base is aligned to it, so every slot is aligned to its size
	size := config.Layout.Slabs()<<slabShift + largestSlot
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("cannot reserve %d TiB of address space for smalloc: %s: %w", size>>40, whyRefused(), err)
	}
	start := unsafe.Pointer(&mapping[0])
	s.base = unsafe.Add(start, -uintptr(start)&(largestSlot-1))
	h := &Heap{s, mapping, classCount << classShift}
	if config.ReleaseFrom != 0 {
		h.released = offsetOf(0, Class(max(config.ReleaseFrom, 2*uint64(os.Getpagesize())), 1), 0)
	}
	if config.HugePages {
		if err := unix.Madvise(mapping, unix.MADV_HUGEPAGE); err != nil {
			h.Close()
			return nil, fmt.Errorf("this kernel has no transparent huge pages: %w", err)
		}
	}
	return h, nil
}

func whyRefused() string {
	for resource, flag := range map[int]string{unix.RLIMIT_AS: "-v", unix.RLIMIT_DATA: "-d"} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) == nil && limit.Cur != unix.RLIM_INFINITY {
			return fmt.Sprintf("the process is limited to %d MiB (lift it with `ulimit %s unlimited`)", limit.Cur>>20, flag)
		}
	}
	if mode, _ := os.ReadFile("/proc/sys/vm/overcommit_memory"); strings.TrimSpace(string(mode)) == "2" {
		return "vm.overcommit_memory is 2, which counts reserved space as used (set it to 0)"
	}
	return "no gap is that large (close another heap; a kernel with 39-bit addresses has none)"
}

// Close gives back the heap's memory and address space. No block or Thread may be used after it.
// Closing twice does nothing.
func (h *Heap) Close() error {
	mapping := h.mapping
	h.mapping = nil
	if mapping == nil {
		return nil
	}
	return unix.Munmap(mapping)
}
