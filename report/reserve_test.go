package report

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// Each of 200 blocks moves once, from 16 bytes to 100 or to 600.
func TestReservationHoldsNineBlocksInTen(t *testing.T) {
	grow := func(count, size int) string {
		return strings.Repeat(fmt.Sprintf("malloc size=16 addr=1\nrealloc stack=1 old=1 addr=1 size=%d\nfree addr=1\n", size), count)
	}
	for _, test := range []struct{ small, reserve, covered int }{{180, 100, 180}, {179, 600, 200}} {
		list := tuned(t, TuneOptions{}, testkit.Text(named("append")+grow(test.small, 100)+grow(200-test.small, 600))).Reservations
		if len(list) != 1 {
			t.Fatalf("with %d small blocks, the reservations are %v", test.small, list)
		}
		r := list[0]
		testkit.Equal(t, fmt.Sprintf("with %d small blocks: size, blocks, covered, moves and bytes saved", test.small),
			[]uint64{r.ReserveBytes, r.Blocks, r.Covered, r.MovesSaved, r.BytesSaved},
			[]int{test.reserve, 200, test.covered, test.covered, 16 * test.covered})
	}
}
