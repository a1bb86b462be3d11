package blocks

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

var kindNames = [...]string{Alloc: "alloc", Adopt: "adopt", Realloc: "realloc", Free: "free", Forget: "forget", ThreadEnd: "end", RSS: "rss", Gap: "gap"}

func resolved(t *testing.T, selection Selection, lines string) (string, Tally) {
	t.Helper()
	source, err := Open(testkit.Text(lines), selection)
	if err != nil {
		t.Fatal(err)
	}
	var steps []string
	outcome, err := source.Each(func(ops []Op) error {
		for _, op := range ops {
			steps = append(steps, fmt.Sprintf("%s #%d %d>%d", kindNames[op.Kind], op.Block, op.OldSize, op.Size))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return strings.Join(steps, ", "), outcome.Tally
}

func TestAnyTraceGivesConsistentOperations(t *testing.T) {
	const first = "malloc size=8 addr=1\n"
	for _, c := range []struct {
		name, then, want string
		tally            Tally
	}{
		{"an ID is used again", "free addr=1\nmalloc size=4 addr=2", "free #1 8>0, alloc #1 0>4", Tally{}},
		{"a live address is returned", "malloc size=4 addr=1\nfree addr=1", "forget #1 8>0, alloc #2 0>4, free #2 4>0", Tally{Replaced: 1}},
		{"a realloc fails", "realloc old=1 size=99\nfree addr=1", "free #1 8>0", Tally{FailedCalls: 1}},
		{"a realloc to nothing", "realloc old=1", "free #1 8>0", Tally{}},
		{"a stray realloc", "realloc old=7 size=4 addr=2", "adopt #2 0>4", Tally{Unknown: 1}},
		{"a gap", "gap\nfree addr=1", "forget #1 8>0, gap #0 0>0", Tally{Forgotten: 1, Inherited: 1, Gaps: 1}},
		{"an address taken during a realloc", "resizing addr=1\nmalloc thread=2 size=4 addr=1\nrealloc old=1 size=9 addr=2",
			"alloc #2 0>4, realloc #1 8>9", Tally{}},
		{"namesakes", "thread 2 process=1 name=\"w\"\nthread 3 process=1 name=\"w\"\nthread-end thread=2\nthread-end thread=3\nthread-end",
			"end #0 0>2, end #0 0>2, end #0 0>0", Tally{}},
	} {
		got, tally := resolved(t, Selection{}, first+c.then)
		testkit.Equal(t, c.name, []any{got, tally}, []any{"alloc #1 0>8, " + c.want, c.tally})
	}
}

func TestAddressMapAgreesWithAMap(t *testing.T) {
	random, ours, theirs := rand.New(rand.NewPCG(1, 2)), new(addressMap), map[uint64]ID{}
	for i := range ID(200_000) {
		addr := random.Uint64N(4)<<32 + 8*(1+random.Uint64N(3000))
		got, want := ID(0), theirs[addr]
		if random.IntN(2) == 0 {
			id := 1 + i + ID(random.IntN(2))*largestPlacedID
			got, theirs[addr] = ours.put(addr, random.Uint64N(2*smallBlock), id), id
		} else {
			got, theirs[addr] = ours.take(addr), 0
		}
		if got != want {
			t.Fatalf("step %d: %#x had block %d, not %d", i, addr, got, want)
		}
	}
}
