// Package leaks finds out, from outside, which of a process's blocks it can still reach.
//
//  1. A [Heap] follows the process's calls, and so knows its live blocks.
//  2. While the process stands still, [Heap.Read] reads its memory once, in order. Every aligned word that
//     points to a live block, or into one, becomes an edge of a [Graph]. zones.go says which memory
//     outside the blocks is a *root*: somewhere that the program can look without following a pointer.
//  3. With the process running again, [Graph.Judge] follows the edges from the roots.
//
// Where it cannot tell whether memory is a root, it takes it for one. So it may miss a lost block,
// but calls none lost that has a plain pointer to it. No word that it reads is kept.
package leaks

import (
	"math/bits"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// A Heap holds one process's live blocks. The zero value is ready to use.
type Heap struct {
	blocks []block // by ID; the address is zero if it is not live

	lacksOlder bool            // it has blocks from before a fork, a pause or an attach
	vacated    granules        // with those: where a block has been that we saw, so that none of them can be
	arenas     map[uint64]bool // the stretches of arenaSize that have had a small block
	lastArena  uint64
}

type block struct {
	addr, size uint64
	stack      trace.StackID
}

// arenaSize is the size and the alignment of each heap that glibc maps for threads.
const arenaSize = 64 << 20

// mayBeMappedAlone says whether a block is where glibc would put one that has a mapping to itself:
// after the chunk's header, or at its alignment.
func (b block) mayBeMappedAlone() bool { return bits.OnesCount64(b.addr%pageSize) <= 1 }

// Add takes the next operations.
func (h *Heap) Add(ops []blocks.Op) {
	for i := range ops {
		switch op := &ops[i]; op.Kind {
		case blocks.Alloc, blocks.Adopt:
			h.enter(op)
		case blocks.Realloc:
			h.leave(op.Block)
			h.enter(op)
		case blocks.Free:
			h.leave(op.Block)
		case blocks.Forget:
			h.blocks[op.Block] = block{}
		case blocks.Gap:
			h.lacksOlder, h.vacated = true, granules{}
		}
	}
}

func (h *Heap) enter(op *blocks.Op) {
	if int(op.Block) >= len(h.blocks) {
		h.blocks = dense.Reach(h.blocks, int(op.Block))
	}
	b := block{op.Addr, op.Size, op.Stack}
	h.blocks[op.Block] = b
	if arena := b.addr / arenaSize; (arena != h.lastArena || h.arenas == nil) && !b.mayBeMappedAlone() {
		if h.arenas == nil {
			h.arenas = map[uint64]bool{}
		}
		h.arenas[arena], h.lastArena = true, arena
	}
}

func (h *Heap) leave(id blocks.ID) {
	const largestNoted = 1 << 20
	if b := h.blocks[id]; h.lacksOlder && b.size <= largestNoted && !(b.mayBeMappedAlone() && b.size > pageSize) {
		h.vacated.add(b.addr, b.addr+b.size)
	}
	h.blocks[id] = block{}
}

const (
	pageSize = 4096
	wordSize = 8
)

// granules is a set of words, by their addresses.
type granules struct {
	pages    map[uint64]*pageOfBits
	last     *pageOfBits
	lastPage uint64
}

type pageOfBits [pageSize / wordSize / 64]uint64

func (g *granules) find(address uint64) *pageOfBits {
	if page := address / pageSize; page != g.lastPage {
		g.last, g.lastPage = g.pages[page], page
	}
	return g.last
}

func (g *granules) add(start, end uint64) {
	for word := start / wordSize; word < end/wordSize; {
		if g.find(word*wordSize) == nil {
			if g.pages == nil {
				g.pages = map[uint64]*pageOfBits{}
			}
			g.last = new(pageOfBits)
			g.pages[g.lastPage] = g.last
		}
		count := min(64-word%64, end/wordSize-word)
		g.last[word/64%uint64(len(g.last))] |= (1<<count - 1) << (word % 64)
		word += count
	}
}

func (g *granules) has(address uint64) bool {
	page, word := g.find(address), address/wordSize
	return page != nil && page[word/64%uint64(len(page))]>>(word%64)&1 != 0
}
