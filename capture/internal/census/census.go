package census

import (
	"maps"
	"os"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// mostSpans keeps a census within a line of the text form. Any more count as not found.
const mostSpans = 1 << 17

// Census returns the trace's record, with no process or time, and how many bytes its pages hold.
func (s *Sight) Census(own Mappings) (c trace.Census, heapBytes uint64) {
	c = trace.Census{PageSize: uint64(os.Getpagesize()), FileBytes: s.FileBytes + s.DataBytes, CodeBytes: s.CodeBytes, StackBytes: s.Stacks}
	byStack, holes := map[trace.StackID]uint64{}, make([]procfs.Span, len(own))
	for i, m := range own {
		holes[i] = m.Span
	}
	for _, span := range s.Rest {
		for i := own.from(span.Start); i < len(own) && own[i].Start < span.End; i++ {
			byStack[own[i].stack] += min(span.End, own[i].End) - max(span.Start, own[i].Start)
		}
	}
	for _, stack := range slices.Sorted(maps.Keys(byStack)) {
		c.Mappings = append(c.Mappings, uint64(stack), byStack[stack])
	}

	heap := without(s.Rest, holes)
	listed := heap[:min(len(heap), mostSpans)]
	var end uint64
	for _, span := range listed {
		c.Pages = append(c.Pages, (span.Start-end)/c.PageSize, span.Size()/c.PageSize)
		end = span.End
	}
	c.OtherBytes = total(heap) - total(listed) + less(s.Anonymous, s.DataBytes+s.Stacks+total(s.Rest))
	return c, total(listed)
}
