package rings

import (
	"cmp"
	"math"
	"slices"
	"unsafe"

	"github.com/heaptape/heaptape/capture/trace"
)

// A Listener is told what a [Merger] finds.
type Listener interface {
	// ProcessBegan comes before all else about a process, and after its parent's.
	ProcessBegan(Birth)
	// ThreadBegan returns the ID for a new thread's events.
	ThreadBegan(process Number, tid uint32, name string) trace.ThreadID
	// ThreadNamed gives the name that a thread ended with, if it began with another.
	ThreadNamed(thread trace.ThreadID, name string)
	// ThreadsEnded says that no thread of a process has a ring. One that has yet to allocate may remain.
	ThreadsEnded(process Number)
	// Note passes on a record that is no heap call.
	Note(process Number, note Note)
	// DefineStack does so for a stack. A compiler has a million, too many to make each a Note.
	DefineStack(process Number, stack Stack)
	// Answer returns the reply to a question, which must fit in a small ring.
	Answer(process Number, question Question) []byte
	// StackID returns the stack that DefineStack gave a hash.
	StackID(process Number, hash uint64) trace.StackID
	// Events passes on events in causal order. The slice is used again afterwards.
	Events([]trace.Event)
}

// A Merger empties the rings. "Order" in protocol.h gives the reasoning.
type Merger struct {
	// Calls counts the heap calls that have been read.
	Calls uint64
	// Overwritten is set once a ring has held nonsense. Its thread's calls are missing from then on.
	Overwritten bool

	memory     *Memory
	listener   Listener
	rings      []*ring
	slotsKnown [bankCount]uint64
	processes  map[Number]*process

	// Tests have the program run at these moments of a drain, where the recorder may be preempted.
	pauses struct{ afterTurns, afterSearch func() }

	events  []trace.Event
	reaped  []reapedBy
	waiting []*ring
	scratch []uint64
	oneCall [longestCall]uint64
	hot     [1 << hotBits]struct { // in front of the listener's StackID
		hash uint64
		id   trace.StackID
	}
}

const hotBits = 12

type reapedBy struct {
	parent Number
	note   Reaped
}

// NewMerger returns the one reader of a memory's rings.
func NewMerger(memory *Memory, listener Listener) *Merger {
	return &Merger{memory: memory, listener: listener, processes: map[Number]*process{}, events: make([]trace.Event, 0, 256)}
}

// A Backlog says how far the recorder was behind.
type Backlog int

// From the least.
const (
	Light  Backlog = iota
	Rising         // come back sooner
	Heavy          // come back at once
)

// Drain passes on everything that can be ordered.
func (m *Merger) Drain() Backlog {
	// The turns are taken before looking for new rings: what a new thread did before one must be seen.
	horizons := m.takeTurns()
	pause(m.pauses.afterTurns)
	m.findNewRings()
	pause(m.pauses.afterSearch)
	return m.readUpTo(&horizons)
}

func pause(run func()) {
	if run != nil {
		run()
	}
}

// takeTurns returns each lane's horizon: a turn of the recorder's own, later than any so far.
func (m *Merger) takeTurns() (horizons [laneCount]uint64) {
	for lane := range min(m.memory.processes.Load(), laneCount-1) + 1 {
		horizons[lane] = m.memory.lanes[lane].turn.Add(1)
	}
	return horizons
}

func (m *Merger) readUpTo(horizons *[laneCount]uint64) Backlog {
	waiting, most := m.readHeads()
	m.memory.Clock.update()
	m.memory.now.Store(m.memory.Clock.ticks)

	slices.SortFunc(waiting, func(a, b *ring) int {
		return cmp.Or(cmp.Compare(a.process.number, b.process.number), cmp.Compare(a.turn, b.turn))
	})
	for len(waiting) > 0 {
		p, n := waiting[0].process, 1
		for n < len(waiting) && waiting[n].process == p {
			n++
		}
		m.merge(waiting[:n], horizons[p.number%laneCount])
		waiting = waiting[n:]
	}
	m.rings = slices.DeleteFunc(m.rings, m.retire)
	for _, r := range m.reaped {
		m.listener.Note(r.parent, r.note)
	}
	m.reaped = m.reaped[:0]
	m.passEvents()
	m.memory.rounds.Add(1)

	switch {
	case most >= largeRingWords/4:
		return Heavy
	case most > largeRingWords/8:
		return Rising
	}
	return Light
}

// readHeads returns the rings that hold records, and the most words that any holds.
func (m *Merger) readHeads() (waiting []*ring, most uint32) {
	m.waiting = m.waiting[:0]
	for _, r := range m.rings {
		r.dead = r.process.gone || r.slot.threadHasEnded()
		r.head = r.slot.head.Load()
		if large := r.slot.large.Load(); large != 0 {
			r.words = m.memory.banks[(large-1)%bankCount].largeRing[:]
		}
		if r.head != r.tail {
			m.waiting = append(m.waiting, r)
			most = max(most, r.head-r.tail)
		}
	}
	return m.waiting, most
}

// merge reads one process's rings, which are sorted by turn, up to the horizon.
func (m *Merger) merge(rings []*ring, horizon uint64) {
	for len(rings) > 0 && rings[0].turn < horizon {
		r := rings[0]
		m.readTurn(r)
		if r.tail == r.head {
			rings = rings[1:]
			r.release()
			continue
		}
		i := 1
		for ; i < len(rings) && rings[i].turn < r.turn; i++ {
			rings[i-1] = rings[i]
		}
		rings[i-1] = r
	}
	for _, r := range rings {
		if r.turn > m.memory.lanes[r.process.number%laneCount].turn.Load() { // no one has had that turn
			m.abandon(r)
		}
		r.release()
	}
}

// release gives the words that were read back to the thread.
func (r *ring) release() {
	r.slot.tail.Store(r.tail)
	if r.slot.waiting.Swap(0) != 0 {
		wakeWaiters(&r.slot.tail)
	}
}

// readTurn reads a ring up to its next turn.
func (m *Merger) readTurn(r *ring) {
	if r.broken || r.head-r.tail > uint32(len(r.words)) {
		m.abandon(r)
		return
	}
	for m.readCalls(r); r.tail != r.head; m.readCalls(r) {
		switch first := r.word(0); {
		case uint8(first) == recordStack:
			m.passStack(r)
		case uint8(first) == recordTurn:
			r.turn = first >> 8
			r.tail++
			return
		case uint8(first) == recordWindow:
			m.readWindow(r, uint32(first>>8))
		case trace.Kind(first) == trace.Resizing && r.head-r.tail >= 3:
			// It is held back, in case no other thread's call comes before its end.
			m.before(r, trace.Resizing)
			r.resizing = trace.Event{Kind: trace.Resizing, Thread: r.thread.ID, Stack: m.stackID(r.process, r.word(1)), Addr: r.word(2)}
			r.process.resizing = append(r.process.resizing, r)
			r.tail, r.inRealloc = r.tail+3, true
		default:
			m.passNote(r)
		}
	}
}

func (m *Merger) readWindow(r *ring, window uint32) {
	r.tail++
	r.window = window
	if p := r.process; p.fresh {
		p.window, p.fresh = window, false
	}
	if window > m.memory.latestWindow {
		m.abandon(r)
	}
}

// joinWindow comes before calls of another window than their process's. It drops them if theirs is
// over, and otherwise moves the process on. See "Windows" in protocol.h.
func (m *Merger) joinWindow(r *ring) {
	for r.tail != r.head {
		kind := uint8(r.word(0))
		length := uint32(callWords[kind])
		if trace.Kind(kind) == trace.Resizing {
			length = 3
		}
		switch p := r.process; {
		case length == 0 || length > r.head-r.tail:
			return
		case r.window > p.window:
			p.window, p.gap = r.window, true
			return
		}
		r.tail += length
	}
}

func (m *Merger) passNote(r *ring) {
	switch note := m.readNote(r).(type) {
	case nil:
		m.abandon(r)
	case Reaped: // the child's own last notes may be in a ring that is yet to be read
		m.reaped = append(m.reaped, reapedBy{r.process.number, note})
	case Exiting:
		m.passEvents()
		m.listener.Note(r.process.number, note)
	case Question:
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&r.words[0])), 8*smallRingWords), m.listener.Answer(r.process.number, note))
	default:
		m.listener.Note(r.process.number, note)
	}
}

// callWords is the length of each kind of call's record, and zero for any other kind.
var callWords = [256]uint8{trace.Malloc: 4, trace.Calloc: 4, trace.Memalign: 5, trace.Realloc: 5, trace.Free: 3}

// readCalls reads a ring up to its first record that is no whole call.
func (m *Merger) readCalls(r *ring) {
	if r.window != r.process.window || r.window == 0 {
		m.joinWindow(r)
	}
	for p := r.process; r.tail != r.head; {
		kind := trace.Kind(r.word(0))
		length := uint32(callWords[kind])
		if length == 0 || length > r.head-r.tail {
			return
		}
		// Make the call one that decodeCalls takes, and give it those that follow too, where that is safe.
		p.time = max(p.time, m.memory.Clock.microseconds(r.word(0)>>8))
		if len(p.resizing) > 0 || p.gap {
			m.before(r, kind)
		}
		if len(m.events) == cap(m.events) {
			m.passEvents()
		}
		m.stackID(p, r.word(1))
		words, available := r.words[r.tail&uint32(len(r.words)-1):], r.head-r.tail
		if len(words) < longestCall || len(p.resizing) > 0 {
			m.oneCall = [longestCall]uint64{r.word(0), r.word(1), r.word(2), r.word(3), r.word(4)}
			words, available = m.oneCall[:], length
		}
		used := m.decodeCalls(r, words, int(available))
		if used == 0 { // something wrote over it meanwhile
			m.abandon(r)
		}
		r.tail, r.inRealloc = r.tail+uint32(used), false
	}
}

const longestCall = 5 // words

// decodeCalls makes events of the leading calls whose stacks are hot, and returns how many words they were.
// It is the recorder's inner loop, so it makes no call, and has no branch on the kind.
func (m *Merger) decodeCalls(r *ring, words []uint64, available int) (used int) {
	events, time, count := m.events[len(m.events):cap(m.events)], r.process.time, 0
	clock, thread := m.memory.Clock, r.thread.ID
	for ; count < len(events) && used+longestCall <= len(words); count++ {
		call := (*[longestCall]uint64)(words[used:])
		first, hash := call[0], call[1]
		hot, length := &m.hot[hash>>(64-hotBits)], int(callWords[uint8(first)])
		if length == 0 || used+length > available || hot.hash != hash {
			break
		}
		time = max(time, clock.microseconds(first>>8))
		e, has := &events[count], &callFields[first%uint64(len(callFields))]
		e.Kind, e.Thread, e.Stack, e.Time, e.Addr = trace.Kind(first), thread, hot.id, time, call[2]
		e.Size, e.Align, e.Old = call[3]&has.size, call[4]&has.align, call[4]&has.old
		used += length
	}
	m.events, m.Calls, r.process.time = m.events[:len(m.events)+count], m.Calls+uint64(count), time
	return used
}

// callFields masks the fields that each kind of call lacks.
var callFields = [8]struct{ size, align, old uint64 }{
	trace.Malloc:   {size: math.MaxUint64},
	trace.Calloc:   {size: math.MaxUint64},
	trace.Memalign: {size: math.MaxUint64, align: math.MaxUint64},
	trace.Realloc:  {size: math.MaxUint64, old: math.MaxUint64},
}

func (m *Merger) stackID(p *process, hash uint64) trace.StackID {
	hot := &m.hot[hash>>(64-hotBits)]
	if hot.hash != hash {
		hot.hash, hot.id = hash, m.listener.StackID(p.number, hash)
	}
	return hot.id
}

// before writes what has to precede a call: a gap, or the beginnings of other threads' reallocs,
// since this call may be given their old blocks.
func (m *Merger) before(r *ring, kind trace.Kind) {
	p := r.process
	if p.gap {
		*m.next() = trace.Event{Kind: trace.Gap, Thread: r.thread.ID, Time: p.time}
		p.gap, p.resizing = false, p.resizing[:0]
	}
	p.resizing = slices.DeleteFunc(p.resizing, func(begun *ring) bool {
		if begun == r && kind == trace.Realloc { // this is its end, which says it all
			return true
		}
		if begun != r && (kind == trace.Free || kind == trace.Resizing) { // these are given nothing
			return false
		}
		m.writeResizing(begun)
		return true
	})
}

func (m *Merger) writeResizing(r *ring) {
	r.resizing.Time = r.process.time
	*m.next() = r.resizing
}

// abandon passes over a ring that holds nonsense, now and from now on, so its thread never waits.
func (m *Merger) abandon(r *ring) {
	r.broken, r.tail, r.turn = true, r.head, 0
	m.Overwritten = true
}

// next returns the place for one more event.
func (m *Merger) next() *trace.Event {
	if len(m.events) == cap(m.events) {
		m.passEvents()
	}
	m.events = m.events[:len(m.events)+1]
	return &m.events[len(m.events)-1]
}

func (m *Merger) passEvents() {
	m.listener.Events(m.events)
	m.events = m.events[:0]
}

// Insert passes on an event of the recorder's own, as a process's latest, on its first thread.
func (m *Merger) Insert(number Number, e trace.Event) {
	p := m.processes[number]
	p.time = max(p.time, m.memory.Clock.Now)
	e.Thread, e.Time = p.first, p.time
	*m.next() = e
	m.passEvents()
}

// Finish drains a memory that has been shut, lets any waiting thread go, and says whether some
// threads were still running.
func (m *Merger) Finish() (running bool) {
	m.Drain()
	for _, r := range m.rings {
		m.endRing(r)
		wakeWaiters(&r.slot.tail)
	}
	m.passEvents()
	return len(m.rings) > 0
}
