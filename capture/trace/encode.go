package trace

import (
	"encoding/binary"
	"math"
	"slices"
	"sync"
)

// A shape is the part of an event that repeats, and that one number stands for.
type shape struct {
	kind  Kind
	stack StackID
	size  uint64
	align uint64
}

// A recentAddress remembers where in a thread's history an address last stood.
type recentAddress struct {
	addr     uint64
	position uint64 // see threadColumns
}

const (
	recentBits   = 12
	maxReference = shortLimit // further back, a reference is no shorter than a difference
)

// threadColumns holds one thread's calls apart from the others', so that its loops stay in one
// piece for zstd however the threads interleave.
type threadColumns struct {
	id          ThreadID
	index       int    // among the record's threads
	calls       []byte // each event's shape, and how far back its addresses were last used
	differences []byte // the addresses that were not used lately
	position    uint64 // its serial number in the high half, and how many addresses it has stored
	last        uint64 // the latest stored as a difference
}

const fewEvents = 128

// A scratch has room for the most that a few events can take.
type scratch struct {
	indexes     [fewEvents]uint32 // of their shapes
	calls       [fewEvents * (binary.MaxVarintLen32 + 2*2)]byte
	differences [fewEvents * 2 * binary.MaxVarintLen64]byte
}

// An eventEncoder builds one events record: a run of one process's events, which stands alone.
// docs/format.md describes the columns.
type eventEncoder struct {
	process ProcessID
	count   int

	shapes     []shape
	shapeSlots []uint32 // open addressing; an index into shapes plus one

	threads   []*threadColumns
	byID      map[ThreadID]*threadColumns
	current   *threadColumns
	spare     threadColumns // buffers left from an earlier record
	runLength uint64        // events since the thread last changed
	runs      []byte        // which thread each stretch of events is on

	time     int64
	lastTick int    // the count when the time last changed
	ticks    []byte // when the time advances, and by how much

	// recent is indexed by a hash of the address. Clearing it would cost more than a short record does,
	// so it outlives the record, and the threads' serial numbers put its stale entries out of reach.
	recent *[1 << recentBits]recentAddress
	serial uint32 // the last one given to a thread

	scratch *scratch
}

var spareEncoders = sync.Pool{New: func() any {
	return &eventEncoder{
		shapeSlots: make([]uint32, 1024), byID: map[ThreadID]*threadColumns{}, recent: new([1 << recentBits]recentAddress), scratch: new(scratch),
	}
}}

func newEventEncoder(process ProcessID) *eventEncoder {
	e := spareEncoders.Get().(*eventEncoder)
	e.process = process
	return e
}

// recycle keeps the encoder's buffers, and its first thread's, for a later record.
func (e *eventEncoder) recycle() {
	if e.serial > math.MaxUint32-chunkEvents {
		return // another record could wrap the serial numbers round
	}
	clear(e.shapeSlots)
	clear(e.byID)
	*e = eventEncoder{
		shapes: e.shapes[:0], shapeSlots: e.shapeSlots, byID: e.byID,
		runs: e.runs[:0], ticks: e.ticks[:0], spare: *e.threads[0], recent: e.recent, serial: e.serial, scratch: e.scratch,
	}
	spareEncoders.Put(e)
}

func appendNumber(b []byte, n uint64) []byte {
	if n < 0x80 {
		return append(b, byte(n))
	}
	return binary.AppendUvarint(b, n)
}

// add takes events of one thread.
func (e *eventEncoder) add(events []Event) {
	if e.current == nil || e.current.id != events[0].Thread {
		e.switchTo(events[0].Thread)
	}
	for i := range events {
		if time := events[i].Time; time > e.time {
			e.ticks = appendNumber(appendNumber(e.ticks, uint64(e.count+i-e.lastTick)), uint64(time-e.time))
			e.time, e.lastTick = time, e.count+i
		}
	}
	e.count += len(events)
	e.runLength += uint64(len(events))

	indexes := e.scratch.indexes[:]
	for some := range slices.Chunk(events, fewEvents) {
		for i := 0; i < len(some); i++ {
			if i += e.findShapes(some[i:], indexes[i:]); i < len(some) {
				indexes[i] = e.shapeIndex(&some[i])
			}
		}
		e.current.add(some, e.scratch, e.recent)
	}
}

// findShapes gives the index of each event's shape, until one is not in the first place where it could be.
// It returns how many it found. This and the next are the recorder's inner loops, so they make no call.
func (e *eventEncoder) findShapes(events []Event, indexes []uint32) int {
	slots, shapes := e.shapeSlots, e.shapes
	indexes = indexes[:len(events)]
	for i := range events {
		event := &events[i]
		index := slots[shapeHash(event.Kind, event.Stack, event.Size, event.Align)&uint64(len(slots)-1)] - 1
		if int(index) >= len(shapes) || !shapes[index].describes(event) {
			return i
		}
		indexes[i] = index
	}
	return len(events)
}

// add stores each event's shape and addresses. An address is stored as how far back the thread last used it,
// if it did lately. That distance repeats from one turn of a loop to the next even when the addresses do not.
func (t *threadColumns) add(events []Event, s *scratch, table *[1 << recentBits]recentAddress) {
	calls, differences, indexes := s.calls[:], s.differences[:], s.indexes[:len(events)]
	position, end, differencesEnd := t.position, 0, 0
	for i := range events {
		event := &events[i]
		if index := indexes[i]; index < shortLimit {
			end = putShort(calls, end, index)
		} else {
			end += binary.PutUvarint(calls[end:], uint64(index))
		}
		addr, left := event.Addr, addressCounts[event.Kind]
		if left == 2 {
			addr = event.Old
		}
		for ; left > 0; addr, left = event.Addr, left-1 {
			recent := &table[addr*0x9e3779b97f4a7c15>>(64-recentBits)]
			distance := position - recent.position
			if recent.addr != addr || distance >= maxReference {
				differencesEnd += binary.PutUvarint(differences[differencesEnd:], packDifference(addr-t.last))
				distance, t.last = 0, addr
			}
			end = putShort(calls, end, uint32(distance))
			recent.addr, recent.position = addr, position
			position++
		}
	}
	t.calls, t.differences, t.position = append(t.calls, calls[:end]...), append(t.differences, differences[:differencesEnd]...), position
}

const shortLimit = 1 << 14

// putShort writes a number that takes one byte or two, with no branch on which. It needs room for two.
func putShort(b []byte, at int, n uint32) (end int) {
	more := (n + shortLimit - 0x80) >> 14
	b[at+1], b[at] = byte(n>>7), byte(n)|byte(more<<7)
	return at + 1 + int(more)
}

// packDifference makes a small number of a small multiple of eight, of either sign.
func packDifference(d uint64) uint64 {
	words := int64(d) >> 3
	return uint64(words<<1^words>>63) | d<<61
}

func unpackDifference(packed uint64) uint64 {
	zigzag := packed & (1<<61 - 1)
	return (zigzag>>1^-(zigzag&1))<<3 | packed>>61
}

func shapeHash(kind Kind, stack StackID, size, align uint64) uint64 {
	return ((uint64(stack)<<4^uint64(kind))*0x2545f4914f6cdd1d + size + align<<24) * 0x9e3779b97f4a7c15 >> 40
}

func (s *shape) describes(e *Event) bool {
	return s.stack == e.Stack && s.size == e.Size && s.kind == e.Kind && s.align == e.Align
}

// shapeIndex finds an event's shape, which it adds if it is new.
func (e *eventEncoder) shapeIndex(event *Event) uint32 {
	mask := uint64(len(e.shapeSlots) - 1)
	i := shapeHash(event.Kind, event.Stack, event.Size, event.Align) & mask
	for ; e.shapeSlots[i] != 0; i = (i + 1) & mask {
		if index := e.shapeSlots[i] - 1; e.shapes[index].describes(event) {
			return index
		}
	}
	e.shapes = append(e.shapes, shape{event.Kind, event.Stack, event.Size, event.Align})
	e.shapeSlots[i] = uint32(len(e.shapes))
	if len(e.shapes) > len(e.shapeSlots)/4 {
		shapes := e.shapes
		e.shapes, e.shapeSlots = shapes[:0], make([]uint32, 4*len(e.shapeSlots))
		for _, s := range shapes {
			e.shapeIndex(&Event{Kind: s.kind, Stack: s.stack, Size: s.size, Align: s.align})
		}
	}
	return uint32(len(e.shapes) - 1)
}

func (e *eventEncoder) switchTo(id ThreadID) {
	e.endRun()
	e.current = e.byID[id]
	if e.current == nil {
		e.serial++
		e.current = &threadColumns{
			id: id, position: uint64(e.serial) << 32, index: len(e.threads), calls: e.spare.calls[:0], differences: e.spare.differences[:0],
		}
		e.spare = threadColumns{}
		e.byID[id] = e.current
		e.threads = append(e.threads, e.current)
	}
}

func (e *eventEncoder) endRun() {
	if e.runLength > 0 {
		e.runs = appendNumber(appendNumber(e.runs, uint64(e.current.index)), e.runLength)
		e.runLength = 0
	}
}

// finish returns the record, in pieces that compress best apart.
func (e *eventEncoder) finish() [][]byte {
	e.endRun()
	numbers := func(b []byte, values ...uint64) []byte {
		for _, value := range values {
			b = binary.AppendUvarint(b, value)
		}
		return b
	}
	head := numbers(nil, uint64(e.process), uint64(e.count), uint64(len(e.shapes)))
	var previous StackID
	for _, s := range e.shapes {
		head = binary.AppendVarint(append(head, byte(s.kind)), int64(s.stack)-int64(previous))
		head = numbers(head, s.size, s.align)
		previous = s.stack
	}
	head = numbers(head, uint64(len(e.threads)))
	var calls, differences []byte
	for _, thread := range e.threads {
		head = numbers(head, uint64(thread.id), uint64(len(thread.calls)), uint64(len(thread.differences)))
		if thread.index == 0 {
			calls, differences = thread.calls, thread.differences
		} else {
			calls, differences = append(calls, thread.calls...), append(differences, thread.differences...)
		}
	}
	head = numbers(head, uint64(len(e.runs)), uint64(len(e.ticks)))
	size := len(head) + len(e.runs) + len(e.ticks) + len(calls) + len(differences)
	return [][]byte{append(numbers([]byte{tagEvents}, uint64(size)), head...), e.runs, e.ticks, calls, differences}
}
