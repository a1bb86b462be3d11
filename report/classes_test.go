package report

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// Nothing says which thread freed a block that went away unseen.
func TestClassCountsOnlySeenFreesAsCrossThread(t *testing.T) {
	for _, test := range []struct {
		name, then string
		want       int
	}{
		{"freed by its own thread", "free thread=1 addr=0x40", 0},
		{"freed by another", "free thread=2 addr=0x40", 1},
		{"its address is given to another", "malloc thread=2 size=64 addr=0x40\nfree thread=2 addr=0x40", 0},
		{"another meets a gap", "gap thread=2", 0},
	} {
		class := build(t, testkit.Text("malloc thread=1 size=64 addr=0x40\n"+test.then), Options{}).Classes[0]
		testkit.Equal(t, test.name+": slots left, cross-thread frees", []any{class.FinalSlots, class.CrossThreadFrees}, []int{0, test.want})
	}
}
