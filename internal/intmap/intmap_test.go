package intmap

import (
	"math/rand/v2"
	"testing"
)

func TestBehavesAsAMap(t *testing.T) {
	var ours Map[uint32]
	theirs, random := map[uint64]uint32{}, rand.New(rand.NewPCG(1, 1))
	for i := range uint32(300_000) {
		key := (1 + random.Uint64N(5000)) << random.IntN(2) * 1 << 30
		want, got := theirs[key], ours.Get(key)
		if got == want && random.IntN(2) == 0 {
			got, theirs[key] = ours.Put(key, i+1), i+1
		} else if got == want {
			got = ours.Take(key)
			delete(theirs, key)
		}
		if got != want || ours.Len() != len(theirs) {
			t.Fatalf("step %d: got %d of %d, want %d of %d", i, got, ours.Len(), want, len(theirs))
		}
	}
}
