package trace

import (
	"math"
	"slices"
)

// A column reads numbers. It keeps an index, since moving a slice along costs a write barrier.
type column struct {
	data []byte
	next int // past the end after an error
}

func (c *column) number() (n uint64) {
	n, c.next = c.numberAt(c.next)
	return n
}

// numberAt leaves the column's own index alone, and returns the one after the number.
func (c *column) numberAt(at int) (n uint64, next int) {
	for shift := 0; uint(at) < uint(len(c.data)) && shift < 64; shift += 7 {
		b := c.data[at]
		at++
		n |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return n, at
		}
	}
	return 0, len(c.data) + 1
}

func (c *column) failed() bool { return c.next > len(c.data) }

// threadCursor reads one thread's columns.
type threadCursor struct {
	id          ThreadID
	calls       column
	differences column
	history     []uint64 // has room for all its addresses in this record
	stored      uint64   // how many of them have been read
	last        uint64   // the latest that was stored as a difference
}

// read fills in events of this thread, but for their times and positions. It is the readers' inner loop, so it
// makes no call, keeps its places in registers, and tries first for a number of one byte.
func (t *threadCursor) read(events []Event, shapes []shape) bool {
	calls, next, history, stored := t.calls.data, t.calls.next, t.history, t.stored
	for i := range events {
		var index uint64
		if uint(next) < uint(len(calls)) && calls[next] < 0x80 {
			index, next = uint64(calls[next]), next+1
		} else {
			index, next = t.calls.numberAt(next)
		}
		if index >= uint64(len(shapes)) {
			return false
		}
		s, e := &shapes[index], &events[i]
		e.Kind, e.Thread, e.Stack, e.Size, e.Align, e.Addr, e.Old = s.kind, t.id, s.stack, s.size, s.align, 0, 0
		for left := addressCounts[s.kind]; left > 0; left-- {
			var distance, addr uint64
			if uint(next) < uint(len(calls)) && calls[next] < 0x80 {
				distance, next = uint64(calls[next]), next+1
			} else {
				distance, next = t.calls.numberAt(next)
			}
			if stored >= uint64(len(history)) || distance > stored {
				return false
			} else if distance != 0 {
				addr = history[stored-distance]
			} else {
				addr = t.last + unpackDifference(t.differences.number())
				t.last = addr
			}
			history[stored], stored = addr, stored+1
			if e.Addr = addr; left == 2 { // the first of two addresses is the old block
				e.Old = addr
			}
		}
	}
	t.calls.next, t.stored = next, stored
	return !t.calls.failed() && !t.differences.failed()
}

// An eventDecoder reads what an eventEncoder wrote. docs/format.md describes the columns.
type eventDecoder struct {
	remaining int // events left in the record
	shapes    []shape
	threads   []threadCursor
	histories []uint64 // the space that the threads' histories share

	runs      column // which thread each stretch of events is on
	current   *threadCursor
	runLength uint64 // events left in the current stretch

	ticks     column // when the time advances, and by how much
	time      int64
	untilTick uint64 // events left before it next does
}

// start takes a record's body from after its process and count.
func (d *eventDecoder) start(body *cursor, process ProcessID, count int, rules *rules) error {
	d.shapes, d.threads = d.shapes[:0], d.threads[:0]
	var stack uint64
	shapes := body.count()
	if shapes > count {
		return errMalformed
	}
	for range shapes {
		kind, step := body.number(), body.number()
		stack += step>>1 ^ -(step & 1) // undoes the zigzag coding
		if err := checkShape(kind, stack, rules.counts[stackTable]); err != nil {
			return err
		}
		d.shapes = append(d.shapes, shape{Kind(kind), StackID(stack), body.number(), body.number()})
	}
	threads := body.count()
	if threads > count {
		return errMalformed
	}
	sizes := make([][2]uint64, threads) // of each one's calls and differences
	for i := range sizes {
		id := body.number()
		if err := rules.checkEventThread(id, process); err != nil {
			return err
		}
		d.threads = append(d.threads, threadCursor{id: ThreadID(id)})
		sizes[i] = [2]uint64{body.number(), body.number()}
	}
	runs, ticks := body.number(), body.number()
	d.runs, d.ticks = column{data: body.take(runs)}, column{data: body.take(ticks)}

	// An event has at most two addresses, which take at least three bytes of the calls column.
	room := func(thread *threadCursor) int { return min(len(thread.calls.data)*2/3, 2*count) }
	total := 0
	for i := range d.threads {
		d.threads[i].calls.data = body.take(sizes[i][0])
		total += room(&d.threads[i])
	}
	d.histories = slices.Grow(d.histories[:0], total)
	for i, space := 0, d.histories[:total]; i < len(d.threads); i++ {
		thread := &d.threads[i]
		thread.history, space = space[:room(thread)], space[room(thread):]
	}
	for i := range d.threads {
		d.threads[i].differences.data = body.take(sizes[i][1])
	}
	d.remaining, d.runLength, d.time = count, 0, 0
	d.untilTick = d.nextTick()
	return body.err
}

// nextTick returns how many events come before the time next changes.
func (d *eventDecoder) nextTick() uint64 {
	if d.ticks.next >= len(d.ticks.data) {
		return math.MaxUint64
	}
	return d.ticks.number()
}

// read fills events, which is no longer than d.remaining, numbering them from position.
func (d *eventDecoder) read(events []Event, position uint64) error {
	for rest := events; len(rest) > 0; {
		if d.runLength == 0 {
			index := d.runs.number()
			d.runLength = d.runs.number()
			if d.runLength == 0 || index >= uint64(len(d.threads)) {
				return errMalformed
			}
			d.current = &d.threads[index]
		}
		n := min(d.runLength, uint64(len(rest)))
		if !d.current.read(rest[:n], d.shapes) {
			return errMalformed
		}
		rest, d.runLength = rest[n:], d.runLength-n
	}
	time, until := d.time, d.untilTick
	for i := range events {
		if until == 0 {
			step := d.ticks.number()
			time += int64(step)
			// Either of the two is negative if the sum has overflowed.
			if err := checkTime(time | int64(step)); err != nil {
				return err
			}
			until = d.nextTick()
		}
		events[i].Time, events[i].Position = time, position+uint64(i)
		until--
	}
	d.time, d.untilTick = time, until
	d.remaining -= len(events)
	if d.ticks.failed() {
		return errMalformed
	}
	return nil
}
