package leaks

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A Graph says which blocks the roots point to, and which blocks each block does.
type Graph struct {
	// Partial says that some blocks were not known, so that their memory counted as roots.
	Partial bool

	*index
	roots      []rootEdge
	edges      []node // those of block n are edges[firstEdges[n]:firstEdges[n+1]]
	firstEdges []int
	pid        int
}

type rootEdge struct {
	zone *zone
	from uint64 // the pointer's own address
	to   node
}

// Read makes the graph.
func (h *Heap) Read(p Process) (*Graph, error) {
	pid := p.Threads[0].TID // the first thread may have ended, and its /proc is then empty
	memory, err := os.Open(procfs.Path(pid, "mem"))
	if err != nil {
		return nil, err
	}
	defer memory.Close()
	pages, err := procfs.OpenPageMap(uint32(pid))
	if err != nil {
		return nil, err
	}
	defer pages.Close()

	s := &survey{Process: p, heap: h, memory: memory, regions: procfs.Regions(pid)}
	s.paintAll()
	r := &reader{survey: s, Graph: &Graph{Partial: s.isPartial(), index: newIndex(h.blocks), pid: pid}, buffer: make([]uint64, 1<<15)}
	r.firstEdges = make([]int, 0, len(r.blocks)+1)
	for _, region := range s.regions {
		if !s.isRead(region) {
			continue
		}
		written, err := pages.Written(region)
		for i := 0; i < len(written) && err == nil; i++ {
			err = r.read(written[i])
		}
		if err != nil && region.Inode == 0 { // a mapping may go on past its file's end
			return nil, fmt.Errorf("cannot read its memory at %#x: %w", region.Start, err)
		}
	}
	r.startEdgesOf(len(r.blocks))
	for _, t := range p.Threads {
		z := &zone{root: trace.Register, tid: t.TID}
		for _, value := range append(t.Registers, t.StackPointer) {
			r.addRoot(z, 0, value)
		}
	}
	if len(procfs.Regions(pid)) == 0 {
		return nil, os.ErrProcessDone
	}
	return r.Graph, nil
}

// A reader goes through memory from the lowest address.
type reader struct {
	*survey
	*Graph
	buffer   []uint64
	next     int    // the first block that does not end before the latest word
	skipping uint64 // the end of the latest of the shim's own mappings
}

func (r *reader) read(s procfs.Span) error {
	for at := s.Start; at < s.End; {
		words := r.buffer[:min(uint64(len(r.buffer)), (s.End-at)/wordSize)]
		n, err := r.memory.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&words[0])), len(words)*wordSize), int64(at))
		r.take(at, words[:n/wordSize])
		if err != nil {
			return err
		}
		at += uint64(n)
	}
	return nil
}

// usableEnd includes the bytes that glibc adds to a request, since malloc_usable_size offers them.
func (r *reader) usableEnd(b block) uint64 {
	if !r.OnGlibc {
		return (b.addr + b.size + wordSize - 1) &^ (wordSize - 1)
	}
	return b.addr + max(24, (b.size+7)&^15+8)
}

// take shares some words out between the blocks and what lies around them.
func (r *reader) take(at uint64, words []uint64) {
	for len(words) > 0 {
		for r.next < len(r.blocks) && r.usableEnd(r.blocks[r.next]) <= at {
			r.next++
		}
		count := uint64(len(words))
		if r.next < len(r.blocks) && r.blocks[r.next].addr <= at {
			count = min(count, (r.usableEnd(r.blocks[r.next])-at+wordSize-1)/wordSize)
			r.takeBlock(words[:count])
		} else {
			if r.next < len(r.blocks) {
				count = min(count, (r.blocks[r.next].addr-at+wordSize-1)/wordSize)
			}
			r.takeRoots(at, words[:count])
		}
		at, words = at+count*wordSize, words[count:]
	}
}

func (r *reader) startEdgesOf(block int) {
	for len(r.firstEdges) <= block {
		r.firstEdges = append(r.firstEdges, len(r.edges))
	}
}

func (r *reader) takeBlock(words []uint64) {
	r.startEdgesOf(r.next)
	previous := node(r.next)
	for _, word := range words {
		if to := r.find(word); to != noNode && to != previous {
			r.edges, previous = append(r.edges, to), to
		}
	}
}

// shimsMark is OWN_MARK in the shim's unwind.c.
const shimsMark = 0x6570617470616568

func (r *reader) takeRoots(at uint64, words []uint64) {
	zones := r.zones[r.zones.from(at):]
	for i := 0; i < len(words) && len(zones) > 0; {
		address := at + uint64(i)*wordSize
		switch z := &zones[0]; {
		case address >= z.End:
			zones = zones[1:]
			continue
		case address < z.Start:
		case z.root == 0:
			i += int((z.End - address - 1) / wordSize)
		case address < r.skipping:
		case words[i] == shimsMark^address && i+1 < len(words):
			r.skipping = address + words[i+1]
		case z.root != trace.OtherMemory || r.Unsure || !r.heap.vacated.has(address):
			r.addRoot(z, address, words[i])
		}
		i++
	}
}

func (r *reader) addRoot(z *zone, from, value uint64) {
	to := r.find(value)
	if to == noNode {
		return
	}
	// glibc points to a free chunk by its header, whose first word is the last of the block before.
	mayBeGlibcs := z.root == trace.OtherMemory || z.image != nil && strings.HasPrefix(filepath.Base(z.image.Path), "libc.so")
	if r.OnGlibc && mayBeGlibcs && value == r.usableEnd(r.blocks[to])-wordSize && r.find(value+2*wordSize) == noNode {
		return
	}
	r.roots = append(r.roots, rootEdge{z, from, to})
}
