package resident

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// This file works out one census.

// spansOf returns a census's pages, by number.
func spansOf(census *trace.Census) (spans []span) {
	var end uint64
	for i := 0; i < len(census.Pages); i += 2 {
		start := end + census.Pages[i]
		end = start + census.Pages[i+1]
		spans = append(spans, span{start, end})
	}
	return spans
}

// holds says whether some spans, which are in order, hold a page.
func holds(spans []span, page uint64) bool {
	i, _ := slices.BinarySearchFunc(spans, page+1, func(s span, end uint64) int { return cmp.Compare(s.end, end) })
	return i < len(spans) && spans[i].start <= page
}

func (s *Splitter) take(op *blocks.Op) {
	census, last := s.source.CensusAt(op)
	if census.PageSize != 1<<s.pageShift {
		return
	}
	spans := spansOf(census)
	if s.afterGap {
		s.older, s.afterGap = spans, false
	}
	m := Moment{Parts: s.split(census, spans), Code: min(census.CodeBytes, census.FileBytes)}
	s.Timeline = append(s.Timeline, m.Parts)
	if m.Total > s.Peak.Total {
		s.Peak = m.Parts
	}
	lasting := s.lasting(m.Code)
	isWorst := lasting > s.worst+s.worst/8 // so few walks over all the blocks are made
	if last || isWorst {
		m.Pinning, m.Mapping = s.pinning(spans), map[trace.StackID]uint64{}
		for i := 0; i < len(census.Mappings); i += 2 {
			m.Mapping[trace.StackID(census.Mappings[i])] += census.Mappings[i+1]
		}
	}
	if last {
		s.End = m
	}
	if isWorst {
		s.Worst, s.worst = m, lasting
	}
}

// Notable is the least memory beyond the live blocks that is worth a finding.
const Notable = 16 << 20

// lasting returns how much has been resident beyond the live blocks for the last 100 ms or twentieth of
// the run. It leaves out code, which nobody can change, and is zero if the rest is not notable.
func (s *Splitter) lasting(code uint64) uint64 {
	now := s.Timeline[len(s.Timeline)-1]
	since := now.Time - max(100_000, (now.Time-s.Timeline[0].Time)/20)
	kept, hasLasted := now.Pinned+now.Free, false
	for _, earlier := range slices.Backward(s.Timeline) {
		kept = min(kept, earlier.Pinned+earlier.Free)
		if hasLasted = earlier.Time <= since; hasLasted {
			break
		}
	}
	bytes := now.Mapped + now.Stack + now.Other + now.File - code // these do not swell as a program ends
	if hasLasted {
		bytes += kept
	}
	if bytes < max(Notable, now.Live) {
		return 0
	}
	return bytes
}

func (s *Splitter) split(census *trace.Census, spans []span) Parts {
	p := Parts{Time: census.Time, File: census.FileBytes, Stack: census.StackBytes, Other: census.OtherBytes}
	for i := 1; i < len(census.Mappings); i += 2 {
		p.Mapped += census.Mappings[i]
	}
	large := slices.SortedFunc(maps.Values(s.large), func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for piece := range byDistrict(spans) {
		for len(large) > 0 && large[0].end <= piece.start<<s.pageShift {
			large = large[1:]
		}
		s.splitPiece(&p, piece, large)
	}
	p.Total = p.Live + p.Pinned + p.Free + p.Mapped + p.Stack + p.File + p.Other
	return p
}

// byDistrict cuts spans where districts meet. It stops at more pages than any machine has.
func byDistrict(spans []span) iter.Seq[span] {
	const mostPieces = 1 << 23
	return func(yield func(span) bool) {
		pieces := 0
		for _, rest := range spans {
			for ; rest.start < rest.end && pieces < mostPieces; pieces++ {
				piece := span{rest.start, min(rest.end, rest.start|(districtPages-1)+1)}
				if !yield(piece) {
					return
				}
				rest.start = piece.end
			}
		}
	}
}

// splitPiece takes pages of one district, and the large blocks that do not end before them.
func (s *Splitter) splitPiece(p *Parts, piece span, large []span) {
	pageSize, d := uint64(1)<<s.pageShift, s.pages.find(piece.start)
	if d == nil && (len(large) == 0 || large[0].start >= piece.end<<s.pageShift) {
		p.Other += (piece.end - piece.start) * pageSize
		return
	}
	for page := piece.start; page < piece.end; page++ {
		start, live := page*pageSize, uint64(0)
		if d != nil {
			live = uint64(d.live[page%districtPages])
		}
		for len(large) > 0 && large[0].end <= start {
			large = large[1:]
		}
		for i := 0; i < len(large) && large[i].start < start+pageSize; i++ {
			live += max(min(large[i].end, start+pageSize), start) - max(large[i].start, start)
		}
		live = min(live, pageSize)
		p.Live += live
		switch {
		case s.older != nil && holds(s.older, page): // blocks that the trace lacks may be there
			p.Other += pageSize - live
		case live > 0:
			p.Pinned += pageSize - live
		default:
			p.Free += pageSize
		}
	}
}

// pinning shares out the rest of each resident page among the small blocks on it, by their bytes there.
func (s *Splitter) pinning(spans []span) map[trace.StackID]uint64 {
	pageSize := uint64(1) << s.pageShift
	edges := map[uint64]uint64{} // the bytes of large blocks on the pages where they begin or end
	for _, l := range s.large {
		edges[l.start>>s.pageShift] += -l.start & (pageSize - 1)
		edges[l.end>>s.pageShift] += l.end & (pageSize - 1)
	}
	var byStack []float64
	known, perByte := ^uint64(0), 0.0
	for i := range s.blocks {
		b := &s.blocks[i]
		for addr, size := b.addr, uint64(b.size); size > 0; {
			page := addr >> s.pageShift
			if page != known {
				known, perByte = page, 0
				small := uint64(s.pages.find(page).live[page%districtPages])
				if live := small + edges[page]; live < pageSize && holds(spans, page) && !holds(s.older, page) {
					perByte = float64(pageSize-live) / float64(small)
				}
			}
			bytes := min(size, (page+1)*pageSize-addr)
			byStack = dense.Reach(byStack, int(b.stack))
			byStack[b.stack] += perByte * float64(bytes)
			addr, size = addr+bytes, size-bytes
		}
	}
	bytes := map[trace.StackID]uint64{}
	for stack, share := range byStack {
		if share >= 1 {
			bytes[trace.StackID(stack)] = uint64(share + 0.5)
		}
	}
	return bytes
}
