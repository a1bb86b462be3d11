// Package protocol is what passes between a replay and its runners.
//
// Each run is a fresh process, the runner, so that its resident memory is the allocator's alone.
// The parent fills shared memory with a batch of the plan and sends a byte; the runner carries the
// batch out and answers with a line of JSON. They take turns, so nothing else runs while it is timed.
//
// A batch is a sequence of phases, and a phase is one task for each thread that has work in it.
// The tasks of a phase run at once, and the next phase starts when all have ended.
// The C runner's runner.h mirrors this file.
package protocol

import (
	"sync/atomic"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// The most that a batch holds, and where a runner finds it.
const (
	BatchOps   = 1 << 17
	CachedOps  = 1 << 14 // a batch for one thread, which loads it into its cache before the clock starts
	BatchTasks = 1 << 15
	MaxWorkers = 1 << 13

	// MemoryName is that of the file behind FDMemory.
	MemoryName = "heaptape-batch"

	// The runner's descriptors.
	FDMemory, FDGo, FDDone = 3, 4, 5
)

// An Op's header holds its kind in the low byte, then the log2 of its alignment, then flags.
const (
	OpAlloc   = iota // block, size
	OpFree           // block, size
	OpRealloc        // block, size; an OpOldSize follows
	OpZeroed         // block, size
	OpWait           // until the op at index size is done
	OpSleep          // until size nanoseconds into the replay
	OpOldSize        // size
	OpTouch          // block, size: write its start, after a call with FlagSparse
	OpControl        // size: mallopt's parameter, or 0 for malloc_trim, above a 32-bit value. Only for the C runner
	OpClock          // size: the recorded time, in nanoseconds, for the allocator's timers. Likewise
	OpKinds          // how many there are

	FlagAwaited = 1 << 16 // another thread has an OpWait for this op
	FlagDone    = 1 << 17
	FlagSleeper = 1 << 18 // and is asleep on this header

	FlagChanged   = 1 << 19 // the block's contents changed while it was live
	FlagNotCopied = 1 << 20
	FlagNotZeroed = 1 << 21

	FlagSparse = 1 << 22 // the call writes nothing of its block
)

// An Op is one step of a task.
//
// Unless the mode is ModeFast, the runner writes results over each op: for ModeLatency, size becomes
// the nanoseconds that the call took, or by which a sleep ran late. For ModeVerify, size becomes the
// address, and block a ticket that orders the call; a realloc's OpOldSize gets the old address and
// a ticket from before the call.
type Op struct {
	Header uint32
	Block  uint32 // an index of Batch.Table
	Size   uint64
}

// Kind returns OpAlloc, or another of those.
func (o *Op) Kind() uint32 { return o.Header & 0xff }

// IsCall says whether the op calls the allocator.
func (o *Op) IsCall() bool {
	switch o.Kind() {
	case OpAlloc, OpFree, OpRealloc, OpZeroed:
		return true
	}
	return false
}

// Align returns the alignment in bytes.
func (o *Op) Align() uint64 { return 1 << (o.Header >> 8 & 63) }

// Next returns the op that follows in memory.
func (o *Op) Next() *Op { return (*Op)(unsafe.Add(unsafe.Pointer(o), unsafe.Sizeof(*o))) }

// Word returns the header, for the flags that threads share.
func (o *Op) Word() *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&o.Header)) }

// A task's flags.
const (
	TaskSpawns  = 1 << iota // its worker is a new thread
	TaskExits               // its worker ends after it
	TaskFollows             // it starts a phase that waits until the workers which have exited are wholly gone
)

// A WorkerID numbers one of a runner's threads. It is used again once that thread has exited.
type WorkerID uint32

// A Task is one worker's part of a phase.
type Task struct {
	Worker       WorkerID
	Flags        uint32
	First, Count uint32 // ops
	PhaseEnd     uint32 // the index of the next phase's first task
}

// What a runner does besides the calls: nothing, timing each, or checking each.
const (
	ModeFast = iota
	ModeLatency
	ModeVerify
)

// What a runner writes of each block.
const (
	TouchNone = iota
	TouchFirst
	TouchPages
	TouchAll
)

// A Batch is the memory that the two processes share.
type Batch struct {
	Tasks, Ops  uint32
	Mode, Touch uint32
	Describe    uint64 // the answer should have the heap's description
	Elapsed     uint64 // nanoseconds in earlier batches

	Task [BatchTasks]Task
	Op   [BatchOps]Op

	// Blocks are numbered afresh in each batch, and the parent fills in those that are older than
	// it. So the table is small and mostly read in order, however large the heap is.
	Table [BatchOps + 1]uintptr
	Seeds [BatchOps + 1]uint32 // of each block's pattern, when verifying
}

// An Answer is a runner's line for a batch, or its first line, which says that it is ready.
type Answer struct {
	Error       string
	Elapsed     uint64 // nanoseconds
	Failed      uint64 // so far
	Description *allocator.Description
}
