package census

import (
	"iter"
	"os"
	"slices"
	"sort"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// Mappings lists the anonymous memory that a process has mapped for itself, by address.
type Mappings []mapping

type mapping struct {
	procfs.Span
	stack trace.StackID
}

// mostMappings is about the kernel's usual limit. Any beyond it are not listed.
const mostMappings = 1 << 16

// wholePages returns nothing for a call that the kernel refuses.
func wholePages(start, size uint64) (span procfs.Span, ok bool) {
	mask := uint64(os.Getpagesize() - 1)
	span = procfs.Span{Start: start, End: (start + size + mask) &^ mask}
	return span, start&mask == 0 && span.End > start
}

// from returns the index of the first mapping that ends after an address.
func (m Mappings) from(address uint64) int {
	return sort.Search(len(m), func(i int) bool { return m[i].End > address })
}

// Add takes a call of mmap, which replaces whatever was there.
func (m *Mappings) Add(start, size uint64, stack trace.StackID) {
	m.Remove(start, size)
	if span, ok := wholePages(start, size); ok && len(*m) < mostMappings {
		*m = slices.Insert(*m, m.from(start), mapping{span, stack})
	}
}

// All yields each with the stack that made it.
func (m Mappings) All() iter.Seq2[procfs.Span, trace.StackID] {
	return func(yield func(procfs.Span, trace.StackID) bool) {
		for _, one := range m {
			if !yield(one.Span, one.stack) {
				return
			}
		}
	}
}

// Disown drops the mapping that holds an address, if there is one.
func (m *Mappings) Disown(address uint64) {
	if i := m.from(address); i < len(*m) && (*m)[i].Start <= address {
		*m = slices.Delete(*m, i, i+1)
	}
}

// Remove takes a call of munmap, which may cut a mapping short, or in two.
func (m *Mappings) Remove(start, size uint64) {
	gone, ok := wholePages(start, size)
	if !ok {
		return
	}
	var left []mapping
	first := m.from(gone.Start)
	end := first
	for ; end < len(*m) && (*m)[end].Start < gone.End; end++ {
		old := (*m)[end]
		if old.Start < gone.Start {
			left = append(left, mapping{procfs.Span{Start: old.Start, End: gone.Start}, old.stack})
		}
		if old.End > gone.End {
			left = append(left, mapping{procfs.Span{Start: gone.End, End: old.End}, old.stack})
		}
	}
	*m = slices.Replace(*m, first, end, left...)
}
