package heap

import (
	"testing"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/testkit"
)

// The heap is empty for a while, so the two peaks are in different spans of the timeline.
func TestFirstOfEqualPeaksIsThePeak(t *testing.T) {
	s := snapshotOf([]blocks.Op{
		{Kind: blocks.Alloc, Time: 10, Thread: 1, Block: 1, Stack: 1, Size: 100},
		{Kind: blocks.Free, Time: 20, Thread: 1, Block: 1, OldSize: 100},
		{Kind: blocks.Alloc, Time: 30, Thread: 1, Block: 1, Stack: 2, Size: 60},
		{Kind: blocks.Alloc, Time: 40, Thread: 1, Block: 2, Stack: 2, Size: 40},
	})
	_, atPeak := byStack(s)
	testkit.Equal(t, "bytes, time, by stack", []any{s.AtPeak.Bytes, s.PeakTime, atPeak}, []any{100, 10, [5]uint64{1: 100}})
}
