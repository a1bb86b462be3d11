package leaks

import (
	"cmp"
	"encoding/binary"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A Process is one that is standing still.
type Process struct {
	Threads  []Thread
	Mappings []Mapping // that the program has made for itself
	Exit     uint64    // the address of libc's exit, if the process is exiting
	Ours     string    // how the path of the recorder's shared memory starts

	OnGlibc bool // its allocator is glibc's
	// Unsure says that there may be blocks which are not in the Heap, or not where that has them.
	Unsure bool
}

// A Thread has its own idea of where things are.
type Thread struct {
	TID                         int
	StackPointer, ThreadPointer uint64
	Registers                   []uint64
	Exiting                     bool
}

// A Mapping is anonymous memory, with the stack that mapped it.
type Mapping struct {
	procfs.Span
	Stack trace.StackID
}

// A zone is memory of one kind, apart from any live blocks in it.
type zone struct {
	procfs.Span
	root  trace.Root // zero if it is no root
	tid   int
	stack trace.StackID
	image *procfs.Image
}

// zones are in order, and do not overlap.
type zones []zone

func (all zones) from(address uint64) int {
	return sort.Search(len(all), func(i int) bool { return all[i].End > address })
}

// paint puts a zone over whatever was there.
func (all *zones) paint(z zone) {
	if z.End <= z.Start {
		return
	}
	first, end, painted := all.from(z.Start), all.from(z.End), []zone{z}
	if first < len(*all) && (*all)[first].Start < z.Start {
		before := (*all)[first]
		before.End = z.Start
		painted = []zone{before, z}
	}
	if end < len(*all) && (*all)[end].Start < z.End {
		(*all)[end].Start = z.End
	}
	*all = slices.Replace(*all, first, end, painted...)
}

func span(start, end uint64) procfs.Span { return procfs.Span{Start: start, End: end} }

var allocatorLibrary = regexp.MustCompile(`^lib(jemalloc|mimalloc|tcmalloc)`)

// A survey works the zones out. Each step paints over the ones before.
type survey struct {
	Process
	heap    *Heap
	memory  io.ReaderAt
	regions []procfs.Region
	zones   zones
}

func (s *survey) isPartial() bool { return s.heap.lacksOlder || s.Unsure }

func (s *survey) paintAll() {
	s.paintRegions()
	s.paintEndedThreads()
	var tlsSize uint64
	for _, image := range procfs.Images(s.memory, s.regions) {
		tlsSize += image.TLSSize
		z := zone{Span: image.Span, root: trace.Global, image: &image}
		if allocatorLibrary.MatchString(filepath.Base(image.Path)) {
			z.root = 0
		}
		s.zones.paint(z)
	}
	for _, m := range s.Mappings {
		s.zones.paint(zone{Span: m.Span, root: trace.OwnMapping, stack: m.Stack})
	}
	const spareTLS = 2048 // that the loader keeps for libraries which come later; on a stack, that covers it
	s.paintTLS(tlsSize + spareTLS)
	// From the highest, so that of two stacks in one region the lower is not taken for the higher's unused part.
	for _, t := range slices.SortedFunc(slices.Values(s.Threads), func(a, b Thread) int { return cmp.Compare(b.StackPointer, a.StackPointer) }) {
		s.paintStack(t)
	}
	s.paintTLS(tlsSize)
}

func (s *survey) paintTLS(size uint64) {
	for _, t := range s.Threads {
		s.zones.paint(zone{Span: span((t.ThreadPointer-size)&^(wordSize-1), t.ThreadPointer+descriptorSize), root: trace.ThreadLocal, tid: t.TID})
	}
}

// paintRegions leaves out what is surely the allocator's, since freed blocks are full of old pointers.
func (s *survey) paintRegions() {
	for _, region := range s.regions {
		z := zone{Span: region.Span, root: trace.OtherMemory}
		switch {
		case region.Inode != 0:
			z.root = trace.OwnMapping
		case region.Path == "[stack]" || s.isPartial():
		case region.Path == "[heap]" || !s.OnGlibc:
			z.root = 0
		}
		s.zones = append(s.zones, z)
	}
	if s.OnGlibc && !s.isPartial() {
		for arena := range s.heap.arenas {
			if region, _ := s.regionAt(arena * arenaSize); region != nil && region.Inode == 0 {
				s.zones.paint(zone{Span: span(arena*arenaSize, min(region.End, (arena+1)*arenaSize))})
			}
		}
	}
}

// regionAt also says whether the region has a guard below it, as a thread's stack has.
func (s *survey) regionAt(address uint64) (region *procfs.Region, guarded bool) {
	const largestGuard = 1 << 20
	i := sort.Search(len(s.regions), func(i int) bool { return s.regions[i].End > address })
	if i == len(s.regions) || s.regions[i].Start > address {
		return nil, false
	}
	below := s.regions[max(i-1, 0)]
	return &s.regions[i], !below.Accessible && below.End == s.regions[i].Start && below.Size() <= largestGuard
}

// descriptorSize is at least that of glibc's record of a thread, to which the thread pointer points.
const descriptorSize = 2560

// paintEndedThreads leaves out the stacks that glibc keeps for use again. Each has its thread's descriptor
// at the top, which starts with its own address. That may hold a result which is yet to be collected.
func (s *survey) paintEndedThreads() {
	const top, alignment = 16 << 10, 64
	words := make([]byte, top)
	for _, region := range s.regions {
		inUse := func(t Thread) bool { return t.ThreadPointer-region.Start < region.Size() }
		if _, guarded := s.regionAt(region.Start); !guarded || region.Inode != 0 || !region.Writable || slices.ContainsFunc(s.Threads, inUse) {
			continue
		}
		// The kernel may show the stack as one region with what follows, so its usual sizes are tried too.
		for _, size := range []uint64{2 << 20, 8 << 20, region.Size()} {
			start := region.Start + size - top
			if size < top || size > region.Size() {
				continue
			}
			n, _ := s.memory.ReadAt(words, int64(start))
			for at := 0; at+alignment <= n; at += alignment {
				if self := start + uint64(at); binary.NativeEndian.Uint64(words[at:]) == self && binary.NativeEndian.Uint64(words[at+16:]) == self {
					s.zones.paint(zone{Span: span(region.Start, self)})
					if s.Exit != 0 {
						s.zones.paint(zone{Span: span(self, start+top)})
					}
				}
			}
		}
	}
}

// paintStack leaves out the part below the stack pointer, where calls that have returned left their words.
func (s *survey) paintStack(t Thread) {
	const redZone = 128
	region, guarded := s.regionAt(t.StackPointer)
	if region == nil {
		return
	}
	top := region.End
	if t.ThreadPointer > t.StackPointer && t.ThreadPointer < top && region.Path != "[stack]" {
		top = t.ThreadPointer
	} else if region.Path != "[stack]" {
		return // it is on a coroutine's stack, or a signal's, which is a root already or a block
	}
	bottom := max(region.Start, (t.StackPointer-redZone)&^(wordSize-1))
	if t.Exiting {
		bottom = s.callOfExit(t.StackPointer&^(wordSize-1), top)
	}
	if guarded || region.Path == "[stack]" {
		s.zones.paint(zone{Span: span(region.Start, bottom)})
	}
	s.zones.paint(zone{Span: span(bottom, top), root: trace.ThreadStack, tid: t.TID})
}

// callOfExit returns where the stack reached when exit was called, with the caller's registers that were
// saved next. The frames of exit's own work lie over those of the program's last calls, and have gaps.
func (s *survey) callOfExit(sp, top uint64) uint64 {
	const deepest, exitsLength, savedRegisters = 16 << 10, 32, 6
	stack := make([]byte, min(top-sp, deepest))
	n, _ := s.memory.ReadAt(stack, int64(sp))
	for at := savedRegisters * wordSize; at+wordSize <= n; at += wordSize {
		if word := binary.NativeEndian.Uint64(stack[at:]); word > s.Exit && word <= s.Exit+exitsLength {
			return sp + uint64(at) - savedRegisters*wordSize
		}
	}
	return sp
}

// isRead leaves out what cannot hold a pointer to a block, and devices, for which reading is an act.
func (s *survey) isRead(region procfs.Region) bool {
	isDevice := strings.HasPrefix(region.Path, "/dev/") && region.Path != "/dev/zero" && !strings.HasPrefix(region.Path, "/dev/shm/")
	isKernels := strings.HasPrefix(region.Path, "[v") || strings.HasPrefix(region.Path, "anon_inode:") || strings.HasPrefix(region.Path, "socket:")
	return region.Accessible && !isDevice && !isKernels && !strings.HasPrefix(region.Path, s.Ours) &&
		(region.Writable || !region.Shared && !(region.Executable && region.Inode != 0))
}
