package resident

import (
	"testing"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/testkit"
)

func TestPagesHoldTheBytesOfTheLiveSmallBlocks(t *testing.T) {
	source, _ := blocks.Open(testkit.Encode(t, testkit.PackedCalls(1, 27_000, 2)), blocks.Selection{})
	s, live := &Splitter{pageShift: 12, large: map[blocks.ID]span{}}, map[blocks.ID]blocks.Op{}
	source.Each(func(ops []blocks.Op) error {
		s.Add(ops)
		for _, op := range ops {
			live[op.Block] = op
		}
		s.countNewcomers()
		want := map[uint64]uint32{}
		for _, op := range live {
			for addr := op.Addr; addr < op.Addr+op.Size && op.Size < largeBlock; addr++ {
				want[addr>>12]++
			}
		}
		for page := range uint64(16 * districtPages) {
			var got uint32
			if d := s.pages.find(page); d != nil {
				got = d.live[page%districtPages]
			}
			if got != want[page] {
				t.Fatalf("page %#x holds %d bytes, and %d were counted", page, want[page], got)
			}
		}
		return nil
	})
	if len(s.pages.districts) < 2 {
		t.Error("the blocks are all in one district")
	}
}
