// Package resident sets a process's live blocks against the pages that it had resident, to say what
// each of those pages was for.
package resident

import (
	"maps"
	"math/bits"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// Parts divides resident memory at one moment. report.ResidentParts explains the fields.
type Parts struct {
	Time                                           int64
	Total                                          uint64
	Live, Pinned, Free, Mapped, Stack, File, Other uint64
}

// Add adds another process's.
func (p *Parts) Add(q Parts) {
	*p = Parts{max(p.Time, q.Time), p.Total + q.Total, p.Live + q.Live, p.Pinned + q.Pinned, p.Free + q.Free,
		p.Mapped + q.Mapped, p.Stack + q.Stack, p.File + q.File, p.Other + q.Other}
}

// A Moment is some Parts, and the stacks that answer for two of them.
type Moment struct {
	Parts
	Pinning, Mapping map[trace.StackID]uint64
	Code             uint64 // at most this much of File
}

// A Splitter follows one process.
type Splitter struct {
	Timeline []Parts // one for each census
	Peak     Parts
	End      Moment
	// Worst is about where the most was resident beyond the live blocks, for a while. The end is no good guide to that,
	// since it may come in the middle of a program's freeing everything.
	Worst Moment

	source    *blocks.Source
	pageShift int
	pages     pageTable
	blocks    []block            // by ID
	newcomers []blocks.ID        // small blocks that the page table has yet to count
	large     map[blocks.ID]span // the live blocks that the page table leaves out
	afterGap  bool               // there has been no census since calls went missing
	older     []span             // the pages that were resident at the first census after that
	worst     uint64
}

type block struct {
	addr  uint64
	stack trace.StackID
	size  uint16 // zero if it is not live, or is large
	isNew bool   // it is among the newcomers
}

type span struct{ start, end uint64 }

const largeBlock = 64 << 10

// New takes a source that has censuses.
func New(source *blocks.Source) *Splitter {
	return &Splitter{source: source, pageShift: bits.TrailingZeros64(source.PageSize()), large: map[blocks.ID]span{}}
}

// Merge adds another process's peak and end. The sum has no timeline, and the worse of their worst moments.
func (s *Splitter) Merge(other *Splitter) {
	s.Timeline = nil
	s.Peak.Add(other.Peak)
	s.End = Moment{Parts: s.End.Parts, Pinning: sum(s.End.Pinning, other.End.Pinning), Mapping: sum(s.End.Mapping, other.End.Mapping)}
	s.End.Add(other.End.Parts)
	if other.worst > s.worst {
		s.Worst, s.worst = other.Worst, other.worst
	}
}

func sum(a, b map[trace.StackID]uint64) map[trace.StackID]uint64 {
	total := map[trace.StackID]uint64{}
	maps.Copy(total, a)
	for stack, bytes := range b {
		total[stack] += bytes
	}
	return total
}

// Add takes the next operations.
func (s *Splitter) Add(ops []blocks.Op) {
	if len(s.blocks) > dense.Cached {
		last := blocks.ID(len(s.blocks) - 1)
		dense.Warm(len(ops), func(i int) uint64 { return s.blocks[min(ops[i].Block, last)].addr })
	}
	for i := 0; i < len(ops); i++ {
		if i += s.addUsual(ops[i:]); i < len(ops) {
			s.addOne(&ops[i])
		}
	}
	if len(s.newcomers) > mostNewcomers {
		s.countNewcomers()
	}
}

const mostNewcomers = 4096

// addUsual takes the leading operations on small blocks that stay within one page of a district that is
// at hand, and returns how many those were. It does what addOne would, with no call.
func (s *Splitter) addUsual(ops []blocks.Op) int {
	shift := s.pageShift & 63
	for i := range ops {
		op := &ops[i]
		if int(op.Block) >= len(s.blocks) {
			return i
		}
		switch b := &s.blocks[op.Block]; {
		case op.Kind == blocks.Free && b.size != 0:
			if !b.isNew {
				page := b.addr >> shift
				d := s.pages.atHand(page)
				if d == nil || (b.addr+op.OldSize-1)>>shift != page {
					return i
				}
				d.live[page%districtPages] -= uint32(op.OldSize)
			}
			b.size = 0
		case op.Kind == blocks.Alloc && op.Size-1 < largeBlock-1:
			first, last := op.Addr>>shift, (op.Addr+op.Size-1)>>shift
			if (first^last)>>districtShift != 0 || s.pages.atHand(first) == nil {
				return i
			}
			if !b.isNew {
				if len(s.newcomers) == cap(s.newcomers) {
					return i
				}
				s.newcomers = s.newcomers[:len(s.newcomers)+1]
				s.newcomers[len(s.newcomers)-1] = op.Block
			}
			b.addr, b.stack, b.size, b.isNew = op.Addr, op.Stack, uint16(op.Size), true
		default:
			return i
		}
	}
	return len(ops)
}

func (s *Splitter) addOne(op *blocks.Op) {
	if op.Kind == blocks.Gap {
		s.afterGap = true
	} else if op.Kind == blocks.Census {
		s.countNewcomers()
		s.take(op)
	}
	if !op.Kind.HasBlock() {
		return
	}
	if int(op.Block) >= len(s.blocks) {
		s.blocks = dense.Ahead(s.blocks, int(op.Block))
	}
	b := &s.blocks[op.Block]
	if op.OldSize >= largeBlock {
		delete(s.large, op.Block)
	} else if b.size != 0 && !b.isNew {
		s.count(b.addr, op.OldSize, ^uint32(0))
	}
	b.size = 0
	if op.Size >= largeBlock {
		s.enterLarge(op)
	} else if op.Size > 0 {
		s.enterSmall(op, b)
	}
}

// enterSmall puts off counting a block, as most are soon freed again.
func (s *Splitter) enterSmall(op *blocks.Op, b *block) {
	if !b.isNew {
		s.newcomers = append(s.newcomers, op.Block)
	}
	*b = block{op.Addr, op.Stack, uint16(op.Size), true}
	s.pages.claim(op.Addr >> s.pageShift)
	s.pages.claim((op.Addr + op.Size - 1) >> s.pageShift)
}

func (s *Splitter) countNewcomers() {
	for _, id := range s.newcomers {
		b := &s.blocks[id]
		s.count(b.addr, uint64(b.size), 1)
		b.isNew = false
	}
	s.newcomers = s.newcomers[:0]
}

func (s *Splitter) enterLarge(op *blocks.Op) {
	s.large[op.Block] = span{op.Addr, max(op.Addr, op.Addr+op.Size)}
	const largestKept = 64 << 20 // an allocator soon unmaps a larger block, which may span a million districts
	for offset := uint64(0); offset < min(op.Size, largestKept); offset += districtPages << s.pageShift {
		s.pages.claim((op.Addr + offset) >> s.pageShift)
	}
	s.pages.claim((op.Addr + op.Size - 1) >> s.pageShift)
}

// count adds a small block's bytes to its pages, or with a sign of -1 takes them away.
func (s *Splitter) count(addr, size uint64, sign uint32) {
	for size > 0 {
		page := addr >> (s.pageShift & 63)
		bytes := min(size, (page+1)<<(s.pageShift&63)-addr)
		s.pages.claim(page).live[page%districtPages] += sign * uint32(bytes)
		addr, size = addr+bytes, size-bytes
	}
}
