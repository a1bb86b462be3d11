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

// PackedCalls makes a correct trace that is more like a program's: mostly small blocks, side by side, whose
// addresses are used again, in long runs on one thread. The heap swells and shrinks in waves.
func PackedCalls(seed uint64, count, threads int) (events []trace.Event) {
	random := rand.New(rand.NewPCG(seed, 0))
	type block struct{ addr, room uint64 }
	var live []block
	freed, next, thread := map[uint64][]uint64{}, uint64(1<<21-1<<14), trace.ThreadID(1)
	take := func(size uint64) block {
		room := (size + 47) &^ 15
		if spare := freed[room]; len(spare) > 0 {
			freed[room] = spare[:len(spare)-1]
			return block{spare[len(spare)-1], room}
		}
		next += room
		return block{next - room, room}
	}
	for i := range count {
		if random.IntN(200) == 0 {
			thread = trace.ThreadID(1 + random.IntN(threads))
		}
		e := trace.Event{Thread: thread, Time: int64(i / 4), Size: random.Uint64N(2 << min(random.IntN(17), random.IntN(17)))}
		if allocating := 35 + 30*(1-i/2000%2); len(live) == 0 || random.IntN(100) < allocating {
			b := take(e.Size)
			e.Kind, e.Addr, live = trace.Malloc+trace.Kind(random.IntN(10)/9), b.addr, append(live, b)
			events = append(events, e)
			continue
		}
		which := max(random.IntN(len(live)), len(live)-1-random.IntN(2)*len(live))
		old := live[which]
		if random.IntN(10) == 0 {
			live[which] = take(e.Size)
			e.Kind, e.Old, e.Addr = trace.Realloc, old.addr, live[which].addr
		} else {
			e.Kind, e.Size, e.Addr = trace.Free, 0, old.addr
			live[which], live = live[len(live)-1], live[:len(live)-1]
		}
		freed[old.room], events = append(freed[old.room], old.addr), append(events, e)
	}
	return events
}
