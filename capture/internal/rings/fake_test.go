package rings

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
)

// A stage is a memory that tests write to by hand, as the shim would, and a merger that reads it.
type stage struct {
	*testing.T
	memory *Memory
	merger *Merger
	names  []string // of the threads, by ID less one
	heard  []string
	events []trace.Event
}

func newStage(t *testing.T) *stage {
	memory, err := New(Settings{Clock: BestClock()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(memory.Close)
	memory.SwitchOn()
	s := &stage{T: t, memory: memory}
	s.merger = NewMerger(memory, s)
	return s
}

func (s *stage) ProcessBegan(Birth) {}
func (s *stage) ThreadNamed(id trace.ThreadID, name string) {
	s.hear("%s is now %s", s.names[id-1], name)
}
func (s *stage) ThreadsEnded(Number)            {}
func (s *stage) Answer(Number, Question) []byte { return nil }

func (s *stage) StackID(_ Number, hash uint64) trace.StackID { return trace.StackID(hash) }
func (s *stage) DefineStack(Number, Stack)                   {}
func (s *stage) Note(number Number, note Note)               { s.hear("%d notes %T", number, note) }
func (s *stage) hear(format string, arguments ...any) {
	s.heard = append(s.heard, fmt.Sprintf(format, arguments...))
}

func (s *stage) ThreadBegan(_ Number, _ uint32, name string) trace.ThreadID {
	s.names = append(s.names, name)
	return trace.ThreadID(len(s.names))
}

func (s *stage) Events(events []trace.Event) {
	s.events = append(s.events, events...)
	for _, e := range events {
		switch name := s.names[e.Thread-1]; e.Kind {
		case trace.Realloc:
			s.hear("%s realloc %d to %d", name, e.Old, e.Addr)
		case trace.Gap, trace.ThreadEnd:
			s.hear("%s %v", name, e.Kind)
		default:
			s.hear("%s %v %d", name, e.Kind, e.Addr)
		}
	}
}

// expect holds what has been heard since the last call to a list.
func (s *stage) expect(want ...string) {
	s.Helper()
	if got := strings.Join(s.heard, "; "); got != strings.Join(want, "; ") {
		s.Errorf("\n got %s\nwant %s", got, strings.Join(want, "; "))
	}
	s.heard = nil
}

func (s *stage) drainAndExpect(want ...string) {
	s.Helper()
	s.merger.Drain()
	s.expect(want...)
}

// A writer is one thread's end of a ring. It follows "Order" in protocol.h.
type writer struct {
	memory *Memory
	slot   *slot
	words  []uint64
	head   uint32
	turn   uint64
}

// thread claims the lowest free slot for a thread of a process, which was forked if it has a parent.
func (s *stage) thread(name string, process, parent Number) *writer {
	number := 0
	for s.memory.slotsTaken[0].Or(1<<number)&(1<<number) != 0 {
		number++
	}
	s.memory.processes.Store(max(s.memory.processes.Load(), uint32(process)))
	w := &writer{memory: s.memory, slot: &s.memory.slots[number], words: s.memory.banks[0].smallRings[number][:], turn: 1 << 60}
	w.slot.process, w.slot.parent, w.slot.tid = process, parent, uint32(name[0])
	copy(w.slot.name[:], name)
	w.slot.ready.Store(1)
	w.seeWindow()
	return w
}

func (w *writer) put(words ...uint64) {
	for _, word := range words {
		w.words[w.head%uint32(len(w.words))] = word
		w.head++
	}
}

// begin writes a record, and leaves it to be published.
func (w *writer) begin(words ...uint64) {
	if lane := &w.memory.lanes[w.slot.process%laneCount].turn; lane.Load() != w.turn {
		w.turn = lane.Add(1)
		w.put(recordTurn | w.turn<<8)
	}
	w.put(words...)
}

func (w *writer) publish()               { w.slot.head.Store(w.head) }
func (w *writer) record(words ...uint64) { w.begin(words...); w.publish() }
func (w *writer) seeWindow()             { w.record(recordWindow | uint64(w.memory.window.Load())<<8) }
func (w *writer) end()                   { w.slot.alive.Store(futexOwnerDied) }

func (w *writer) malloc(addr uint64)       { w.record(uint64(trace.Malloc), 0, addr, 8) }
func (w *writer) free(addr uint64)         { w.record(uint64(trace.Free), 0, addr) }
func (w *writer) resizing(addr uint64)     { w.record(uint64(trace.Resizing), 0, addr) }
func (w *writer) realloc(old, addr uint64) { w.record(uint64(trace.Realloc), 0, addr, 8, old) }
