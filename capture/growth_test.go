package capture

import (
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func TestGrowthCountsWhatIsStillLive(t *testing.T) {
	const half, a, b, c = burstBytes / 2, 0x1000_0000, 0x2000_0000, 0x3000_0000
	malloc := func(addr, size uint64) trace.Event { return trace.Event{Kind: trace.Malloc, Addr: addr, Size: size} }
	free := func(addr uint64) trace.Event { return trace.Event{Kind: trace.Free, Addr: addr} }
	for _, test := range []struct {
		name          string
		before, since []trace.Event // a reset
		burst         bool
	}{
		{"two halves", nil, []trace.Event{malloc(a, half), malloc(b, half)}, true},
		{"a byte less", nil, []trace.Event{malloc(a, half), malloc(b, half-1)}, false},
		{"one half after the other", nil, []trace.Event{malloc(a, half), free(a), malloc(b, half)}, false},
		{"a half that moves", nil, []trace.Event{malloc(a, half), {Kind: trace.Realloc, Old: a, Addr: b, Size: half + 1}}, false},
		{"a half on each side of a reset", []trace.Event{malloc(a, half)}, []trace.Event{malloc(b, half)}, false},
		{"a rise from a new low", []trace.Event{malloc(a, half)}, []trace.Event{free(a), malloc(b, half), malloc(c, half)}, true},
	} {
		var g growth
		g.observe(test.before)
		g.reset()
		g.observe(test.since)
		testkit.Equal(t, test.name, g.isBurst(), test.burst)
	}
}
