package capture

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
)

// A ring is the recorder's own view of one slot.
type ring struct {
	number  int
	slot    *slot
	process *process
	thread  trace.ThreadID
	name    string // as it first was
	namedAt uint32 // the tail when the name was last looked up

	words      []uint64
	head, tail uint32
	turn       uint64
	dead       bool // its thread had ended when head was read
	broken     bool

	resizing trace.Event // a realloc that has begun, if Kind is set
}

func (r *ring) word(i uint32) uint64 { return r.words[(r.tail+i)&uint32(len(r.words)-1)] }

// drain moves everything that can be ordered from the rings to the trace, and returns the most
// words that any ring held. "Order" in shim/protocol.h gives the reasoning.
func (c *collector) drain() (most uint32) {
	reaped := c.memory.reapedCount.Load()
	// The turns are taken before looking for new rings: what a new thread did before one must be seen.
	var horizons [laneCount]uint64
	for lane := range min(c.memory.processes.Load(), laneCount-1) + 1 {
		horizons[lane] = c.memory.lanes[lane].turn.Add(1)
	}
	c.findNewRings()
	waiting := c.waiting[:0]
	for _, r := range c.rings {
		r.dead = r.slot.alive.Load()&futexOwnerDied != 0
		r.head = r.slot.head.Load()
		if large := r.slot.large.Load(); large != 0 {
			r.words = c.memory.largeRings[(large-1)%largeRingCount][:]
		}
		if r.head != r.tail {
			waiting = append(waiting, r)
			most = max(most, r.head-r.tail)
		}
	}
	c.waiting = waiting
	c.clock.update()
	c.memory.now.Store(c.clock.ticks)

	slices.SortFunc(waiting, func(a, b *ring) int {
		return cmp.Or(cmp.Compare(a.process.id, b.process.id), cmp.Compare(a.turn, b.turn))
	})
	for len(waiting) > 0 {
		process, n := waiting[0].process, 1
		for n < len(waiting) && waiting[n].process == process {
			n++
		}
		c.merge(waiting[:n], horizons[process.lane])
		waiting = waiting[n:]
	}
	c.rings = slices.DeleteFunc(c.rings, c.retire)
	for c.reaped = max(c.reaped, reaped-min(reaped, reapedCount)); c.reaped < reaped; c.reaped++ {
		entry := c.memory.reaped[c.reaped%reapedCount].Load()
		c.noteEnding(uint32(entry>>32), uint32(entry))
	}
	c.writeEvents()
	return most
}

func (c *collector) findNewRings() {
	known := len(c.rings)
	for i := range c.memory.slotsTaken {
		for fresh := c.memory.slotsTaken[i].Load() &^ c.slotsKnown[i]; fresh != 0; fresh &= fresh - 1 {
			number := 64*i + bits.TrailingZeros64(fresh)
			if slot := &c.memory.slots[number]; slot.ready.Load() != 0 {
				c.slotsKnown[i] |= 1 << (number % 64)
				c.rings = append(c.rings, &ring{number: number, slot: slot, words: c.memory.smallRings[number][:]})
			}
		}
	}
	// In the order of their processes' births: a parent before its child, a fork before its exec.
	slices.SortStableFunc(c.rings[known:], func(a, b *ring) int { return cmp.Compare(a.slot.process, b.slot.process) })
	for _, r := range c.rings[known:] {
		c.adopt(r)
	}
}

// merge reads one process's rings, which are sorted by turn, up to the horizon.
func (c *collector) merge(rings []*ring, horizon uint64) {
	for len(rings) > 0 && rings[0].turn < horizon {
		r := rings[0]
		if c.readTurn(r); r.tail == r.head {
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
		if r.turn > c.memory.lanes[r.process.lane].turn.Load() {
			c.abandon(r)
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
func (c *collector) readTurn(r *ring) {
	if r.broken || r.head-r.tail > uint32(len(r.words)) {
		c.abandon(r)
		return
	}
	for r.tail != r.head {
		if c.readCalls(r); r.tail == r.head {
			return
		}
		switch first := r.word(0); {
		case uint8(first) == recordTurn:
			r.turn = first >> 8
			r.tail++
			return
		case uint8(first) == uint8(trace.Resizing) && r.head-r.tail >= 3:
			// It is held back, in case no other thread's call comes before its end.
			c.before(r, trace.Resizing)
			r.resizing = trace.Event{Kind: trace.Resizing, Thread: r.thread, Stack: c.stack(r.process, r.word(1)), Addr: r.word(2)}
			r.process.resizing = append(r.process.resizing, r)
			r.tail += 3
		case !c.readOther(r, uint8(first), first>>8):
			c.abandon(r)
		}
	}
}

// callWords is the length of each kind of call's record.
var callWords = [256]uint8{trace.Malloc: 4, trace.Calloc: 4, trace.Memalign: 5, trace.Realloc: 5, trace.Free: 3}

// readCalls reads a ring up to its first record that is no whole call. It is the recorder's inner
// loop, so it works on local copies, and fills events in place.
func (c *collector) readCalls(r *ring) {
	p, words, tail := r.process, r.words, r.tail
	mask := uint32(len(words) - 1)
	for tail != r.head {
		first := words[tail&mask]
		kind, length := trace.Kind(first), uint32(callWords[uint8(first)])
		if length-1 >= r.head-tail {
			break
		}
		p.time = max(p.time, c.clock.microseconds(first>>8))
		if len(p.resizing) > 0 || p.gap {
			c.before(r, kind)
		}
		if len(c.events) == cap(c.events) {
			c.writeEvents()
		}
		c.events = c.events[:len(c.events)+1]
		e, hash := &c.events[len(c.events)-1], words[(tail+1)&mask]
		if hot := &c.hot[hash>>52]; hot.hash == hash {
			e.Stack = hot.id
		} else {
			e.Stack = c.stack(p, hash)
		}
		e.Kind, e.Thread, e.Time, e.Addr, e.Size, e.Align, e.Old = kind, r.thread, p.time, words[(tail+2)&mask], 0, 0, 0
		if kind != trace.Free {
			e.Size = words[(tail+3)&mask]
		}
		if kind == trace.Memalign {
			e.Align = words[(tail+4)&mask]
		} else if kind == trace.Realloc {
			e.Old = words[(tail+4)&mask]
		}
		tail += length
		c.calls++
	}
	r.tail = tail
}

// before writes what has to precede a call: a gap, or the beginnings of other threads' reallocs,
// since this call may be given their old blocks.
func (c *collector) before(r *ring, kind trace.Kind) {
	p := r.process
	if p.gap {
		*c.next() = trace.Event{Kind: trace.Gap, Thread: r.thread, Time: p.time}
		p.gap, p.resizing = false, p.resizing[:0]
	}
	p.resizing = slices.DeleteFunc(p.resizing, func(other *ring) bool {
		if other == r && kind == trace.Realloc {
			return true
		}
		if other != r && kind >= trace.Free {
			return false
		}
		c.writeResizing(other)
		return true
	})
}

func (c *collector) writeResizing(r *ring) {
	r.resizing.Time = r.process.time
	*c.next() = r.resizing
}

// readOther reads a record that is not a call, and says whether it was sound.
func (c *collector) readOther(r *ring, kind uint8, count uint64) bool {
	fields, words := uint32(0), uint32(count+7)/8
	switch kind {
	case recordStack:
		fields, words = 1, uint32(count)
	case recordModule:
		fields = 4
	case recordExec, recordExecFailed:
		fields = 1
	case recordCommand, recordUnload:
	default:
		return false
	}
	if count > maxText || words > maxDepth || 1+fields+words > r.head-r.tail {
		return false
	}
	body := c.scratch[:0]
	for i := range fields + words {
		body = append(body, r.word(1+i))
	}
	c.scratch = body
	r.tail += 1 + fields + words
	if kind == recordStack {
		c.defineStack(r.process, body[0], body[1:])
		return true
	}
	text, _ := binary.Append(nil, binary.LittleEndian, body[fields:])
	switch text = text[:count]; kind {
	case recordModule:
		split := min(body[3], count)
		c.defineModule(r.process, mapping{start: body[0], end: body[1], bias: body[2]}, text[:split], string(text[split:]))
	case recordCommand:
		c.noteCommand(r.process, string(text))
	case recordExec:
		c.noteExec(r.process, uint32(body[0]), string(text))
	case recordExecFailed:
		c.noteExecFailed(r.process, uint32(body[0]))
	case recordUnload:
		r.process.ageStacks()
	}
	return true
}

// abandon passes over a ring that holds nonsense, now and from now on, so its thread never waits.
func (c *collector) abandon(r *ring) {
	r.broken, r.tail, r.turn = true, r.head, 0
	c.overwritten = true
}

// retire frees the slot of a thread that has ended, once its ring is empty.
func (c *collector) retire(r *ring) bool {
	if !r.dead || r.tail != r.head {
		return false
	}
	c.endThread(r)
	if large := r.slot.large.Load(); large != 0 {
		c.memory.largeTaken.And(^(1 << ((large - 1) % largeRingCount)))
	}
	*r.slot = slot{}
	bit := uint64(1) << (r.number % 64)
	c.slotsKnown[r.number/64] &^= bit
	c.memory.slotsTaken[r.number/64].And(^bit)
	return true
}
