// Package trace reads and writes recordings of a program's heap calls.
//
// A trace is a stream of [Event] values, in causal order within each process, and a [Catalog] of
// the threads, stacks and modules that they refer to. A [Reader] also takes the text form and
// other tools' traces. docs/format.md specifies the bytes.
package trace

import "fmt"

// A Kind says what an event is.
type Kind uint8

// The values are those stored in a trace.
const (
	Malloc   Kind = 1 // Size, Addr; also operator new
	Calloc   Kind = 2 // Size is the product, or the largest uint64 if that overflowed
	Memalign Kind = 3 // Size, Align, Addr; every call that takes an alignment
	Realloc  Kind = 4 // Old, Size, Addr; with Size and Addr both zero, Old was freed
	Free     Kind = 5 // Addr; free(NULL) is not recorded

	// Resizing says that the thread has entered realloc with the block at Addr, so others may be
	// given that memory before its Realloc event. It appears only where other threads' calls
	// come between, or the realloc never returned.
	Resizing Kind = 6
	// Gap says that the process made calls that are not in the trace, before a recording window
	// or the fork that created it. Blocks from before a gap may have been freed or replaced.
	Gap Kind = 7
	// ThreadEnd says that the thread makes no more calls.
	ThreadEnd Kind = 8
	// RSS samples the process's resident memory, in Size.
	RSS Kind = 9

	lastKind = RSS
)

var kindNames = [...]string{
	Malloc: "malloc", Calloc: "calloc", Memalign: "memalign", Realloc: "realloc", Free: "free",
	Resizing: "resizing", Gap: "gap", ThreadEnd: "thread-end", RSS: "rss",
}

func (k Kind) known() bool { return k-1 < lastKind }

// String returns the kind's name in the text form.
func (k Kind) String() string {
	if !k.known() {
		return fmt.Sprintf("kind %d", uint8(k))
	}
	return kindNames[k]
}

// addressCounts says how many addresses each kind stores: Addr, or Old and then Addr.
var addressCounts = [256]uint8{Malloc: 1, Calloc: 1, Memalign: 1, Realloc: 2, Free: 1, Resizing: 1}

// An Event is one heap call, or one fact on a process's timeline. A call that failed has Addr zero.
type Event struct {
	Kind   Kind     // what happened; it decides which of Addr and Old are stored
	Thread ThreadID // the thread, and through it the process
	Stack  StackID  // where the call was made; zero if there is none
	Time   int64    // microseconds since the recording began; never decreases within a process
	Addr   uint64   // the block that the call returned, or that a Free or Resizing names
	Old    uint64   // the block that a Realloc was given
	Size   uint64   // the bytes asked for, or for RSS those resident
	Align  uint64   // the alignment asked for; zero if the call names none

	// Position is the event's line in a text file, and otherwise its number in the file, from 1.
	// A Reader sets it and a Writer ignores it.
	Position uint64
}
