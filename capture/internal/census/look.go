// Package census finds out, from outside, where a process's resident memory is. [Look] asks the
// kernel, and tells stacks and static data from the rest. [Sight.Census] then takes out what the
// program mapped for itself. What remains is mostly the allocator's, and a report sets it against
// the live blocks.
package census

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strings"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// A Sight is what the kernel said of a process's memory.
type Sight struct {
	FileBytes uint64        // resident pages of files, and of shared memory but for the recorder's
	CodeBytes uint64        // the most of those that can be the program's and its libraries'
	DataBytes uint64        // the anonymous pages that hold static data
	Stacks    uint64        // and those that hold stacks
	Rest      []procfs.Span // and the others, in order
	Anonymous uint64        // all three, as the kernel counted them before or after, whichever is less
}

// Look takes about 10 ms for each resident gigabyte. The recorder's own shared memory is the file
// whose path starts with ours.
func Look(pid uint32, ours string) (*Sight, error) {
	pages, err := procfs.OpenPageMap(pid)
	if err != nil {
		return nil, err
	}
	defer pages.Close()
	regions, sight, before := procfs.Regions(int(pid)), &Sight{}, procfs.Status(pid)
	var anonymous []procfs.Span
	var ourBytes uint64
	for _, region := range regions {
		switch {
		case strings.HasPrefix(region.Path, ours):
			ourBytes, err = pages.SharedBytes(region.Span)
		case !region.Accessible || strings.HasPrefix(region.Path, "[v") || region.Shared || region.Executable && region.Inode != 0:
		case region.Inode != 0:
			var written []procfs.Span
			written, err = pages.Anonymous(region.Span, nil)
			sight.DataBytes += total(written)
		default:
			anonymous, err = pages.Anonymous(region.Span, anonymous)
		}
		if err != nil {
			return nil, err
		}
	}
	status := procfs.Status(pid)
	sight.Anonymous = min(before.Bytes("RssAnon"), status.Bytes("RssAnon"))
	if sight.Anonymous == 0 {
		return nil, errors.New("the process has ended")
	}
	sight.FileBytes = status.Bytes("RssFile") + less(status.Bytes("RssShmem"), ourBytes)
	loaded := loadedFiles(pid, regions)
	sight.CodeBytes = min(status.Bytes("RssFile"), total(loaded))

	all := total(anonymous)
	anonymous = without(anonymous, loaded)
	sight.DataBytes += all - total(anonymous)
	sight.Rest = without(anonymous, stacks(pid, regions, anonymous))
	sight.Stacks = total(anonymous) - total(sight.Rest)
	return sight, nil
}

func less(a, b uint64) uint64 { return a - min(a, b) }

func total(spans []procfs.Span) (bytes uint64) {
	for _, span := range spans {
		bytes += span.Size()
	}
	return bytes
}

// without returns the parts of some spans, which are in order, that no hole covers.
func without(spans, holes []procfs.Span) (rest []procfs.Span) {
	slices.SortFunc(holes, func(a, b procfs.Span) int { return cmp.Compare(a.Start, b.Start) })
	for _, span := range spans {
		for ; len(holes) > 0 && holes[0].Start < span.End; holes = holes[1:] {
			if holes[0].Start > span.Start {
				rest = append(rest, procfs.Span{Start: span.Start, End: holes[0].Start})
			}
			span.Start = min(max(span.Start, holes[0].End), span.End)
			if holes[0].End > span.End { // it may cover the next too
				break
			}
		}
		if span.Size() > 0 {
			rest = append(rest, span)
		}
	}
	return rest
}

// loadedFiles finds where each is, with its .bss.
func loadedFiles(pid uint32, regions []procfs.Region) (spans []procfs.Span) {
	memory, err := os.Open(procfs.Path(pid, "mem"))
	if err != nil {
		return nil
	}
	defer memory.Close()
	for _, image := range procfs.Images(memory, regions) {
		spans = append(spans, image.Span)
	}
	return spans
}

// stacks finds each thread's. The kernel names only the first one's. But glibc keeps its descriptor
// of any other at the top of the stack, and the kernel knows where the robust list in that is.
func stacks(pid uint32, regions []procfs.Region, resident []procfs.Span) (spans []procfs.Span) {
	const restOfDescriptor, largestGuard = 1536, 1 << 20
	for _, region := range regions {
		if region.Path == "[stack]" {
			spans = append(spans, region.Span)
		}
	}
	for _, tid := range procfs.Threads(int(pid)) {
		var list, length uint64
		unix.Syscall(unix.SYS_GET_ROBUST_LIST, uintptr(tid), uintptr(unsafe.Pointer(&list)), uintptr(unsafe.Pointer(&length)))
		at, inRegion := slices.BinarySearchFunc(regions, list, func(r procfs.Region, address uint64) int { return place(r.Span, address) })
		run, isResident := slices.BinarySearchFunc(resident, list, place)
		if tid == int(pid) || at == 0 || !inRegion || !isResident {
			continue
		}
		// With no guard below it, only the pages that reach up to the top are surely the stack's.
		bottom := max(resident[run].Start, regions[at].Start)
		stack, _ := wholePages(bottom, list+restOfDescriptor-bottom)
		if guard := regions[at-1]; !guard.Accessible && guard.End == regions[at].Start && guard.Size() <= largestGuard {
			stack.Start = guard.End
		}
		spans = append(spans, stack)
	}
	return spans
}

// place compares a span with an address, for a search.
func place(span procfs.Span, address uint64) int {
	switch {
	case span.End <= address:
		return -1
	case span.Start > address:
		return 1
	}
	return 0
}
