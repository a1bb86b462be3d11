package trace

import "encoding/binary"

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
	thread   *threadColumns
	position uint32
}

const (
	recentBits   = 12
	maxReference = 1 << 14 // further back, a reference is no shorter than a difference
)

// threadColumns holds one thread's calls apart from the others', so that its loops stay in one
// piece for zstd however the threads interleave.
type threadColumns struct {
	id          ThreadID
	index       int
	calls       []byte
	differences []byte
	addresses   uint32 // how many it has stored
	last        uint64 // the latest stored as a difference
}

// An eventEncoder builds one events record: a run of one process's events, which stands alone.
type eventEncoder struct {
	process ProcessID
	count   int

	shapes     []shape
	shapeSlots []uint32 // open addressing; an index into shapes plus one

	threads   []*threadColumns
	byID      map[ThreadID]*threadColumns
	current   *threadColumns
	runLength uint64
	runs      []byte

	time      int64
	sinceTick uint64
	ticks     []byte

	recent []recentAddress
}

func newEventEncoder(process ProcessID) *eventEncoder {
	return &eventEncoder{
		process:    process,
		shapeSlots: make([]uint32, 64),
		byID:       map[ThreadID]*threadColumns{},
		recent:     make([]recentAddress, 1<<recentBits),
	}
}

func (e *eventEncoder) add(event *Event) {
	if e.current == nil || e.current.id != event.Thread {
		e.switchTo(event.Thread)
	}
	if event.Time > e.time {
		e.ticks = binary.AppendUvarint(binary.AppendUvarint(e.ticks, e.sinceTick), uint64(event.Time-e.time))
		e.time, e.sinceTick = event.Time, 0
	}
	e.count++
	e.runLength++
	e.sinceTick++

	thread := e.current
	thread.calls = binary.AppendUvarint(thread.calls, uint64(e.shapeIndex(shape{event.Kind, event.Stack, event.Size, event.Align})))
	if event.Kind == Realloc {
		e.addAddress(thread, event.Old)
	}
	if event.Kind.hasAddr() {
		e.addAddress(thread, event.Addr)
	}
}

// addAddress stores how far back the thread last used this address, if it did lately. That
// distance repeats from one turn of a loop to the next even when the addresses do not.
func (e *eventEncoder) addAddress(thread *threadColumns, addr uint64) {
	recent := &e.recent[addr*0x9e3779b97f4a7c15>>(64-recentBits)]
	if distance := thread.addresses - recent.position; recent.addr == addr && recent.thread == thread && distance < maxReference {
		thread.calls = binary.AppendUvarint(thread.calls, uint64(distance))
	} else {
		thread.calls = append(thread.calls, 0)
		thread.differences = binary.AppendUvarint(thread.differences, packDifference(addr-thread.last))
		thread.last = addr
	}
	*recent = recentAddress{addr, thread, thread.addresses}
	thread.addresses++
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

func (s shape) hash() uint64 {
	return (uint64(s.stack)<<32 ^ uint64(s.kind)<<28 ^ s.size ^ s.align<<20) * 0x9e3779b97f4a7c15 >> 32
}

func (e *eventEncoder) shapeIndex(s shape) uint32 {
	mask := uint64(len(e.shapeSlots) - 1)
	i := s.hash() & mask
	for ; e.shapeSlots[i] != 0; i = (i + 1) & mask {
		if index := e.shapeSlots[i] - 1; e.shapes[index] == s {
			return index
		}
	}
	e.shapes = append(e.shapes, s)
	e.shapeSlots[i] = uint32(len(e.shapes))
	if len(e.shapes) > len(e.shapeSlots)/2 {
		shapes := e.shapes
		e.shapes, e.shapeSlots = shapes[:0], make([]uint32, 4*len(e.shapeSlots))
		for _, s := range shapes {
			e.shapeIndex(s)
		}
	}
	return uint32(len(e.shapes) - 1)
}

func (e *eventEncoder) switchTo(id ThreadID) {
	e.endRun()
	if e.current = e.byID[id]; e.current == nil {
		e.current = &threadColumns{id: id, index: len(e.threads)}
		e.byID[id] = e.current
		e.threads = append(e.threads, e.current)
	}
}

func (e *eventEncoder) endRun() {
	if e.runLength > 0 {
		e.runs = binary.AppendUvarint(binary.AppendUvarint(e.runs, uint64(e.current.index)), e.runLength)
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
		calls, differences = append(calls, thread.calls...), append(differences, thread.differences...)
	}
	head = numbers(head, uint64(len(e.runs)), uint64(len(e.ticks)))
	size := len(head) + len(e.runs) + len(e.ticks) + len(calls) + len(differences)
	return [][]byte{append(numbers([]byte{tagEvents}, uint64(size)), head...), e.runs, e.ticks, calls, differences}
}
