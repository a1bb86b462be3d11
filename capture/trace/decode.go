package trace

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// threadCursor reads one thread's columns.
type threadCursor struct {
	id          ThreadID
	calls       cursor
	differences cursor
	history     []uint64
	last        uint64
}

func (t *threadCursor) address() uint64 {
	var addr uint64
	if distance := t.calls.number(); distance == 0 {
		t.last += unpackDifference(t.differences.number())
		addr = t.last
	} else if distance <= uint64(len(t.history)) {
		addr = t.history[uint64(len(t.history))-distance]
	} else {
		t.calls.fail(errMalformed)
	}
	t.history = append(t.history, addr)
	return addr
}

// An eventDecoder reads what an eventEncoder wrote.
type eventDecoder struct {
	remaining int
	shapes    []shape
	threads   []threadCursor
	histories []uint64

	runs      cursor
	current   *threadCursor
	runLength uint64

	ticks     cursor
	time      int64
	untilTick uint64
}

// start takes a record's body from after its process and count.
func (d *eventDecoder) start(body *cursor, process ProcessID, count int, catalog *Catalog) error {
	d.shapes, d.threads = d.shapes[:0], d.threads[:0]
	var stack uint64
	shapes := body.count()
	if shapes > count {
		return errMalformed
	}
	for range shapes {
		kind, step := body.number(), body.number()
		if stack += step>>1 ^ -(step & 1); stack > uint64(len(catalog.Stacks)) {
			return fmt.Errorf("an event has stack %d, which is not defined", stack)
		}
		if kind == 0 || kind > uint64(lastKind) {
			return fmt.Errorf("an event is of unknown kind %d", kind)
		}
		d.shapes = append(d.shapes, shape{Kind(kind), StackID(stack), body.number(), body.number()})
	}
	threads := body.count()
	if threads > count {
		return errMalformed
	}
	sizes := make([][2]uint64, threads)
	for i := range sizes {
		id := body.number()
		if id == 0 || id > uint64(len(catalog.Threads)) || catalog.Thread(ThreadID(id)).Process != process {
			return fmt.Errorf("an event is on thread %d, which is not defined in its process", id)
		}
		d.threads = append(d.threads, threadCursor{id: ThreadID(id)})
		sizes[i] = [2]uint64{body.number(), body.number()}
	}
	runs, ticks := body.number(), body.number()
	d.runs, d.ticks = cursor{data: body.take(runs)}, cursor{data: body.take(ticks)}

	// An address takes at least one byte of the calls column, and an event has at most two.
	space := slices.Grow(d.histories[:0], min(len(body.data), 2*count))
	d.histories = space
	for i := range d.threads {
		thread := &d.threads[i]
		thread.calls.data = body.take(sizes[i][0])
		share := min(len(thread.calls.data)*2/3, cap(space))
		thread.history, space = space[:0:share], space[share:share]
	}
	for i := range d.threads {
		d.threads[i].differences.data = body.take(sizes[i][1])
	}
	d.remaining, d.runLength, d.time = count, 0, 0
	d.nextTick()
	return body.err
}

func (d *eventDecoder) nextTick() {
	if d.untilTick = math.MaxUint64; len(d.ticks.data) > 0 {
		d.untilTick = d.ticks.number()
	}
}

// read fills events, which is no longer than d.remaining, numbering them from position.
func (d *eventDecoder) read(events []Event, position uint64) error {
	for i := range events {
		if d.runLength == 0 {
			index := d.runs.number()
			if d.runLength = d.runs.number(); d.runLength == 0 || index >= uint64(len(d.threads)) {
				return errMalformed
			}
			d.current = &d.threads[index]
		}
		if d.untilTick == 0 {
			step := d.ticks.number()
			if step > uint64(math.MaxInt64-d.time) {
				return errors.New("an event's time overflows")
			}
			d.time += int64(step)
			d.nextTick()
		}
		d.runLength--
		d.untilTick--

		thread := d.current
		index := thread.calls.number()
		if index >= uint64(len(d.shapes)) {
			return errMalformed
		}
		s, e := &d.shapes[index], &events[i]
		e.Kind, e.Thread, e.Stack, e.Time, e.Size, e.Align = s.kind, thread.id, s.stack, d.time, s.size, s.align
		e.Position, e.Old, e.Addr = position+uint64(i), 0, 0
		if s.kind == Realloc {
			e.Old = thread.address()
		}
		if s.kind.hasAddr() {
			e.Addr = thread.address()
		}
		if thread.calls.err != nil || thread.differences.err != nil {
			return errMalformed
		}
	}
	d.remaining -= len(events)
	return d.ticks.err
}
