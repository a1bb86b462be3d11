package testkit

import (
	"math/rand/v2"

	"github.com/heaptape/heaptape/capture/trace"
)

// RandomCalls makes a correct trace from a seed. Sizes are spread evenly over the powers of two up
// to 2^maxClass, a realloc mostly grows, and any thread may free or reallocate any block.
func RandomCalls(seed uint64, count, threads, maxClass int) (events []trace.Event) {
	random := rand.New(rand.NewPCG(seed, 0))
	type block struct{ addr, size uint64 }
	var live []block
	next := uint64(1 << 12)
	place := func(size uint64) uint64 {
		next += (size + 1<<12) &^ (1<<12 - 1)
		return next - (size+1<<12)&^(1<<12-1)
	}
	for i := range count {
		e := trace.Event{Thread: trace.ThreadID(1 + random.IntN(threads)), Time: int64(i / 4)}
		size := random.Uint64N(2 << random.IntN(maxClass))
		switch choice, which := random.IntN(20), random.IntN(len(live)+1)-1; {
		case choice < 8 || which < 0:
			e.Kind = trace.Malloc + trace.Kind(max(0, choice-5)%3)
			if e.Kind == trace.Memalign {
				e.Align = 1 << random.IntN(13)
			}
			e.Size, e.Addr = size, place(size)
			live = append(live, block{e.Addr, size})
		case choice < 14:
			if grown := live[which].size + random.Uint64N(live[which].size+2); choice > 8 && grown < 1<<maxClass {
				size = grown
			}
			e.Kind, e.Old, e.Size, e.Addr = trace.Realloc, live[which].addr, size, place(size)
			live[which] = block{e.Addr, size}
		default:
			e.Kind, e.Addr = trace.Free, live[which].addr
			live[which], live = live[len(live)-1], live[:len(live)-1]
		}
		events = append(events, e)
	}
	return events
}
