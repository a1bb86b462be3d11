package rings

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// Each test here is one interleaving of the program's threads and the recorder.

func TestAddressIsFreedBeforeAnotherThreadGetsIt(t *testing.T) {
	s := newStage(t)
	a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
	b.malloc(1)
	b.free(1)
	a.malloc(1)
	b.malloc(2)
	a.free(2)
	s.drainAndExpect("b malloc 1", "b free 1", "a malloc 1", "b malloc 2", "a free 2")
	s.drainAndExpect()
}

// The recorder reads one ring's head, both threads go on, and then it reads the other's. It now has
// the later call without the earlier, and only the horizon holds that back.
func TestCallsAfterTheHorizonWait(t *testing.T) {
	s := newStage(t)
	a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
	a.malloc(1)
	s.merger.pauses.afterTurns = func() {
		a.begin(uint64(trace.Free), 0, 1) // as if published just after its head was read
		b.malloc(1)
	}
	s.drainAndExpect("a malloc 1")
	s.merger.pauses.afterTurns = nil
	a.publish()
	s.drainAndExpect("a free 1", "b malloc 1")
}

// A thread is born after the search for new rings. If the turns were taken only then, they would
// cover another thread's call that depends on the new one's.
func TestThreadBornDuringADrain(t *testing.T) {
	s := newStage(t)
	a := s.thread("a", 1, 0)
	s.merger.pauses.afterSearch = func() {
		s.thread("b", 1, 0).malloc(1)
		a.free(1)
	}
	s.drainAndExpect()
	s.merger.pauses.afterSearch = nil
	s.drainAndExpect("b malloc 1", "a free 1")
}

func TestStalledThreadHoldsUpNoOne(t *testing.T) {
	s := newStage(t)
	a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
	a.begin(uint64(trace.Malloc), 0, 1, 8)
	b.malloc(2)
	s.drainAndExpect("b malloc 2")
	a.publish()
	b.free(1)
	s.drainAndExpect("a malloc 1", "b free 1")
}

func TestReallocAmongOtherThreads(t *testing.T) {
	s := newStage(t)
	a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
	a.resizing(1)
	s.drainAndExpect()
	b.free(9) // it is given nothing, so the realloc's beginning need not show
	a.realloc(1, 2)
	s.drainAndExpect("b free 9", "a realloc 1 to 2")

	a.resizing(2)
	b.malloc(2)
	a.realloc(2, 3)
	s.drainAndExpect("a resizing 2", "b malloc 2", "a realloc 2 to 3")

	a.resizing(3)
	b.resizing(2)
	b.realloc(2, 3)
	s.drainAndExpect("a resizing 3", "b realloc 2 to 3")
}

func TestThreadKilledInsideRealloc(t *testing.T) {
	s := newStage(t)
	a := s.thread("a", 1, 0)
	a.resizing(1)
	a.begin(uint64(trace.Realloc), 0, 2) // half a record, never published
	a.end()
	s.drainAndExpect("a resizing 1", "a thread-end")
}

func TestSlotIsFreedOnlyWhenItsRingIsEmpty(t *testing.T) {
	s := newStage(t)
	a := s.thread("a", 1, 0)
	s.drainAndExpect()
	s.merger.pauses.afterTurns = func() {
		a.malloc(1)
		copy(a.slot.name[:], "z")
		a.end()
	}
	s.drainAndExpect()
	s.merger.pauses.afterTurns = nil
	s.drainAndExpect("a is now z", "a malloc 1", "a thread-end")

	b := s.thread("b", 1, 0)
	b.malloc(2)
	s.drainAndExpect("b malloc 2")
	testkit.Equal(t, "the slot is used again", b.slot == a.slot, true)
}

func TestSlotsThatTheKernelDoesNotMark(t *testing.T) {
	s := newStage(t)
	s.thread("a", 1, 0).malloc(1)
	s.drainAndExpect("a malloc 1")
	s.merger.Bury(1)

	unborn := s.thread("b", 2, 0) // killed while it claimed the slot
	unborn.slot.ready.Store(0)
	unborn.end()
	s.drainAndExpect("a thread-end")
	testkit.Equal(t, "slots taken", s.memory.slotsTaken[0].Load(), 0)
}

func TestSignalHandlersRingBelongsToItsThread(t *testing.T) {
	s := newStage(t)
	a, handler := s.thread("a", 1, 0), s.thread("a", 1, 0)
	a.malloc(1)
	handler.free(1)
	a.malloc(1)
	a.end()
	s.drainAndExpect("a malloc 1", "a free 1", "a malloc 1")
	handler.end()
	s.drainAndExpect("a thread-end")
	testkit.Equal(t, "threads", s.names, "[a]")
}

func TestForkStartsWithAGapAndIsReapedLast(t *testing.T) {
	s := newStage(t)
	const sameLane = 1 + laneCount
	parent, child := s.thread("p", 1, 0), s.thread("c", sameLane, 1)
	child.free(1)
	child.record(recordUnload)
	parent.record(recordReaped, 7, sameLane, 0)
	parent.malloc(2)
	s.drainAndExpect("65 notes rings.Unloaded", "1 notes rings.Reaped", "p malloc 2", "c gap", "c free 1")
}

func TestSwitchingOffAndOn(t *testing.T) {
	s := newStage(t)
	a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
	a.malloc(1)
	s.memory.SwitchOff()
	s.memory.SwitchOn()
	a.malloc(2) // late, but before any call of the new window
	b.seeWindow()
	b.malloc(3)
	a.resizing(2) // too late: these two would make what follows look like faults
	a.free(1)
	a.seeWindow()
	a.free(1)
	s.drainAndExpect("a malloc 1", "a malloc 2", "b gap", "b malloc 3", "a free 1")

	s.thread("c", 2, 0).malloc(4) // it began in this window, so nothing of it is missing
	s.memory.SwitchOff()
	d := s.thread("d", 3, 0)
	d.malloc(5) // it looked at the switch just before
	s.memory.SwitchOn()
	d.seeWindow()
	d.malloc(6)
	s.drainAndExpect("c malloc 4", "d gap", "d malloc 6")
	testkit.Equal(t, "calls", s.merger.Calls, 6)
}

func TestNonsenseSpoilsOnlyItsOwnRing(t *testing.T) {
	for name, spoil := range map[string]func(*writer){
		"an unknown kind":        func(w *writer) { w.record(99) },
		"a head beyond the ring": func(w *writer) { w.slot.head.Store(1 << 20) },
		"a turn that no one had": func(w *writer) { w.record(recordTurn|1<<40, uint64(trace.Free), 0, 1) },
		"a window to come":       func(w *writer) { w.record(recordWindow | 9<<8) },
		"half a call":            func(w *writer) { w.record(uint64(trace.Malloc), 0) },
		"too long a text":        func(w *writer) { w.record(recordCommand | 1<<30) },
	} {
		s := newStage(t)
		a, b := s.thread("a", 1, 0), s.thread("b", 1, 0)
		spoil(a)
		b.malloc(1)
		s.drainAndExpect("b malloc 1")
		testkit.Equal(t, name, []any{s.merger.Overwritten, a.slot.tail.Load()}, []any{true, a.slot.head.Load()})
	}
}

func TestMovingToALargeRing(t *testing.T) {
	s := newStage(t)
	a := s.thread("a", 1, 0)
	a.malloc(1)
	s.drainAndExpect("a malloc 1")
	s.memory.largeTaken.Store(1 << 5)
	a.slot.large.Store(5 + 1)
	a.words = s.memory.banks[5].largeRing[:]
	for range largeRingWords / 4 / 3 * 2 {
		a.free(1)
	}
	testkit.Equal(t, "the backlog", s.merger.Drain(), Heavy)
	a.end()
	s.merger.Drain()
	testkit.Equal(t, "calls, large rings taken", []uint64{s.merger.Calls, s.memory.largeTaken.Load()}, []int{1 + largeRingWords/4/3*2, 0})
}

// Threads of one process take turns at random, each call depending on the one before, and the
// recorder breaks in anywhere. The rings wrap round many times.
func TestAnyInterleavingKeepsTheOrder(t *testing.T) {
	for seed := range uint64(20) {
		s, random, next := newStage(t), rand.New(rand.NewPCG(seed, 0)), uint64(1)
		var threads []*writer
		someCalls := func() {
			for range random.IntN(20) {
				if len(threads) < 6 && random.IntN(50) == 0 || len(threads) == 0 {
					threads = append(threads, s.thread(fmt.Sprint(len(threads)), 1, 0))
				}
				threads[random.IntN(len(threads))].malloc(next)
				next++
			}
		}
		s.merger.pauses.afterTurns, s.merger.pauses.afterSearch = someCalls, someCalls
		for range 150 {
			someCalls()
			s.merger.Drain()
		}
		s.merger.pauses.afterTurns, s.merger.pauses.afterSearch = nil, nil
		s.merger.Drain()
		for i, e := range s.events {
			if e.Addr != uint64(i+1) {
				t.Fatalf("seed %d: call %d came as number %d", seed, e.Addr, i+1)
			}
		}
		testkit.Equal(t, "calls", len(s.events), next-1)
	}
}

// The bounds are read from Go's own clock on either side of the call, so no delay can break them.
func TestTimesAreMicrosecondsSinceTheStart(t *testing.T) {
	s := newStage(t)
	a, clock := s.thread("a", 1, 0), s.memory.Clock
	time.Sleep(20 * time.Millisecond)
	before := time.Since(clock.Start).Microseconds()
	a.record(uint64(trace.Free)|(clock.read()-clock.origin)<<8, 0, 1)
	after := time.Since(clock.Start).Microseconds()
	a.record(uint64(trace.Free), 0, 2) // time 0, as from a thread that was held up
	time.Sleep(30 * time.Millisecond)
	s.merger.Drain()
	if got := s.events[0].Time; got < before-before/100 || got > after+after/100 || s.events[1].Time != got {
		t.Errorf("times %d and %d, for a call between %d and %d", got, s.events[1].Time, before, after)
	}
}
