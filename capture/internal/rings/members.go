package rings

import (
	"bytes"
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
)

// This file follows the rings, threads and processes as they come and go.

// A Number is the shim's name for a process. Numbers rise from 1, and an exec takes a new one.
type Number uint32

// A Birth describes a process when its first ring is found.
type Birth struct {
	Number Number
	Parent Number // the one that it was forked from; zero after an exec
	PIDs   PIDs
	Time   int64
}

// A Thread is one that has a ring.
type Thread struct {
	ID      trace.ThreadID
	Process Number
	TID     uint32 // in the process's own pid namespace
}

type process struct {
	number   Number
	threads  map[uint32]*thread // by tid
	first    trace.ThreadID
	time     int64   // of its latest event
	window   uint32  // that of its latest call or, before any, the one that it began in
	fresh    bool    // it has yet to name a window
	gap      bool    // calls are missing before its next
	resizing []*ring // those with a realloc that has begun, and is being held back
	gone     bool    // it has ended, whatever its slots say
}

type thread struct {
	Thread
	rings int // more than one if a signal handler has interrupted the shim
}

// A ring is the recorder's own view of one slot.
type ring struct {
	number  int
	slot    *slot
	process *process
	thread  *thread
	name    string // as it first was
	seenAt  uint32 // the tail when Active last gave its thread

	words      []uint64
	head, tail uint32
	turn       uint64
	window     uint32
	dead       bool // its thread had ended when head was read
	broken     bool

	resizing trace.Event // while it is in process.resizing

	inRealloc bool // its latest call has begun, and not returned
}

func (r *ring) word(i uint32) uint64 { return r.words[(r.tail+i)&uint32(len(r.words)-1)] }

func (s *slot) threadHasEnded() bool { return s.alive.Load()&futexOwnerDied != 0 }

func (s *slot) threadName() string {
	name, _, _ := bytes.Cut(s.name[:], []byte{0})
	return string(name)
}

func (m *Merger) findNewRings() {
	known := len(m.rings)
	for b := range m.memory.slotsTaken {
		for fresh := m.memory.slotsTaken[b].Load() &^ m.slotsKnown[b]; fresh != 0; fresh &= fresh - 1 {
			index := bits.TrailingZeros64(fresh)
			number := slotsPerBank*b + index
			slot := &m.memory.slots[number]
			ended := slot.threadHasEnded() // read first: after this, ready no longer changes
			if slot.ready.Load() != 0 {
				m.slotsKnown[b] |= 1 << index
				m.rings = append(m.rings, &ring{number: number, slot: slot, words: m.memory.banks[b].smallRings[index][:]})
			} else if ended {
				m.freeSlot(number)
			}
		}
	}
	// In the order of their processes' births: a parent before its child, a fork before its exec.
	slices.SortStableFunc(m.rings[known:], func(a, b *ring) int { return cmp.Compare(a.slot.process, b.slot.process) })
	for _, r := range m.rings[known:] {
		m.adopt(r)
	}
}

// adopt finds or makes the process and the thread of a new ring.
func (m *Merger) adopt(r *ring) {
	number, tid := r.slot.process, r.slot.tid
	p := m.processes[number]
	if p == nil {
		m.memory.Clock.update()
		birth := Birth{number, r.slot.parent, r.slot.pids, m.memory.Clock.microseconds(r.slot.started)}
		p = &process{number: number, threads: map[uint32]*thread{}, time: birth.Time, fresh: true, gap: birth.Parent != 0}
		m.processes[number] = p
		m.listener.ProcessBegan(birth)
	}
	r.process, r.thread, r.name = p, p.threads[tid], r.slot.threadName()
	if r.thread == nil {
		r.thread = &thread{Thread: Thread{m.listener.ThreadBegan(number, tid, r.name), number, tid}}
		p.threads[tid] = r.thread
	}
	r.thread.rings++
	p.first = cmp.Or(p.first, r.thread.ID)
}

// endRing writes what a ring was holding back.
func (m *Merger) endRing(r *ring) {
	p := r.process
	if i := slices.Index(p.resizing, r); i >= 0 {
		m.writeResizing(r)
		p.resizing = slices.Delete(p.resizing, i, i+1)
	}
	if name := r.slot.threadName(); name != r.name {
		m.listener.ThreadNamed(r.thread.ID, name)
	}
}

// retire frees the slot of a thread that has ended, once its ring is empty.
func (m *Merger) retire(r *ring) bool {
	if !r.dead || r.tail != r.head {
		return false
	}
	m.endRing(r)
	m.freeSlot(r.number)
	p, t := r.process, r.thread
	t.rings--
	if t.rings == 0 {
		delete(p.threads, t.TID)
		*m.next() = trace.Event{Kind: trace.ThreadEnd, Thread: t.ID, Time: p.time}
	}
	if len(p.threads) == 0 {
		m.listener.ThreadsEnded(p.number)
	}
	return true
}

func (m *Merger) freeSlot(number int) {
	if large := m.memory.slots[number].large.Load(); large != 0 {
		m.memory.largeTaken.And(^(1 << ((large - 1) % bankCount)))
	}
	m.memory.slots[number] = slot{}
	b, bit := number/slotsPerBank, uint64(1)<<(number%slotsPerBank)
	m.slotsKnown[b] &^= bit
	m.memory.slotsTaken[b].And(^bit)
}

// Active yields the running threads that have written since it last yielded them.
func (m *Merger) Active() iter.Seq[Thread] {
	return func(yield func(Thread) bool) {
		for _, r := range m.rings {
			if r.seenAt != r.tail && !r.slot.threadHasEnded() && !r.process.gone {
				r.seenAt = r.tail
				if !yield(r.thread.Thread) {
					return
				}
			}
		}
	}
}

// EndThreads is for a shim that cannot have the kernel mark its threads' ends. The next drain frees the
// slots of those that have ended.
func (m *Merger) EndThreads(hasEnded func(Thread) bool) {
	for _, r := range m.rings {
		if hasEnded(r.thread.Thread) {
			r.slot.alive.Or(futexOwnerDied)
		}
	}
}

// Threads returns how many rings are in use.
func (m *Merger) Threads() int { return len(m.rings) }

// HasThreads says whether any thread of a process has a ring.
func (m *Merger) HasThreads(number Number) bool {
	return m.processes[number] != nil && len(m.processes[number].threads) > 0
}

// Bury says that a process has ended, so that the next drain frees its slots. The kernel marks
// most by itself, but not that of a thread other than the first that calls exec.
func (m *Merger) Bury(number Number) {
	if p := m.processes[number]; p != nil {
		p.gone = true
	}
}

// Forget drops a process that has ended and has no threads.
func (m *Merger) Forget(number Number) { delete(m.processes, number) }

// IsResizing says whether one of a process's threads was last seen inside realloc.
func (m *Merger) IsResizing(number Number) bool {
	return slices.ContainsFunc(m.rings, func(r *ring) bool { return r.process.number == number && r.inRealloc })
}
