package blocks

import (
	"slices"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// Choosing the only thread lets every call through, but keeps the resolver off its usual path.
func TestTheUsualPathGivesTheSameOperations(t *testing.T) {
	events := testkit.PackedCalls(1, 30_000, 1)
	for i := 500; i < len(events); i += 997 { // and some calls go missing, or fail
		events[i] = trace.Event{Kind: trace.Malloc, Time: events[i].Time, Size: 8}
	}
	events[20_000].Kind = trace.Gap
	all := func(selection Selection) (ops []Op, tally Tally) {
		source, _ := Open(testkit.Encode(t, events), selection)
		outcome, err := source.Each(func(more []Op) error { ops = append(ops, more...); return nil })
		if err != nil {
			t.Fatal(err)
		}
		return ops, outcome.Tally
	}
	usual, tally := all(Selection{})
	general, generalTally := all(Selection{Thread: "1"})
	testkit.Equal(t, "tally", tally, generalTally)
	if !slices.Equal(usual, general) || tally.Replaced == 0 || tally.Unknown == 0 || tally.FailedCalls == 0 {
		t.Errorf("%d operations against %d, with %+v", len(usual), len(general), tally)
	}
}
