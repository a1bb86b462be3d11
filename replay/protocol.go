package replay

import (
	"sync/atomic"
	"unsafe"
)

// Each run is a fresh process, the runner, so that its resident memory is the allocator's alone.
// The parent fills shared memory with a batch of the plan and sends a byte; the runner carries the
// batch out and answers with a line of JSON. They take turns, so nothing else runs while it is timed.
//
// A batch is a sequence of phases, and a phase is one task for each thread that has work in it.
// The tasks of a phase run at once, and the next phase starts when all have ended.
// runner/runner.c mirrors this file.

const (
	batchOps   = 1 << 17
	cachedOps  = 1 << 14 // a batch for one thread, which loads it into its cache before the clock starts
	batchTasks = 1 << 15
	maxWorkers = 1 << 13

	// The runner's descriptors.
	fdMemory, fdGo, fdDone = 3, 4, 5
)

// An op's header holds its kind in the low byte, then the log2 of its alignment, then flags.
const (
	opAlloc   = iota // block, size
	opFree           // block, size
	opRealloc        // block, size; an opOldSize follows
	opZeroed         // block, size
	opWait           // until the op at index size is done
	opSleep          // until size nanoseconds into the replay
	opOldSize

	flagAwaited = 1 << 16 // another thread has an opWait for this op
	flagDone    = 1 << 17
	flagSleeper = 1 << 18 // and is asleep on this header

	flagChanged   = 1 << 19 // the block's contents changed while it was live
	flagNotCopied = 1 << 20
	flagNotZeroed = 1 << 21
)

// Unless the mode is modeFast, the runner writes results over each op: for modeLatency, size becomes
// the nanoseconds that the call took, or by which a sleep ran late. For modeVerify, size becomes the
// address, and block a ticket that orders the call; a realloc's opOldSize gets the old address and
// a ticket from before the call.
type op struct {
	header uint32
	block  uint32
	size   uint64
}

func (o *op) kind() uint32         { return o.header & 0xff }
func (o *op) align() uint64        { return 1 << (o.header >> 8 & 63) }
func (o *op) next() *op            { return (*op)(unsafe.Add(unsafe.Pointer(o), unsafe.Sizeof(*o))) }
func (o *op) word() *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&o.header)) }

const (
	taskSpawns = 1 << iota // its worker is a new thread
	taskExits              // its worker ends after it
)

type task struct {
	worker, flags uint32
	first, count  uint32 // ops
	phaseEnd      uint32 // the index of the next phase's first task
}

const (
	modeFast = iota
	modeLatency
	modeVerify
)

// What a runner writes of each block.
const (
	touchNone = iota
	touchFirst
	touchPages
	touchAll
)

type batchHeader struct {
	tasks, ops  uint32
	mode, touch uint32
	describe    uint64 // the answer should have the heap's description
	elapsed     uint64 // nanoseconds in earlier batches
}

type batchMemory struct {
	batchHeader
	task [batchTasks]task
	op   [batchOps]op

	// Blocks are numbered afresh in each batch, and the parent fills in those that are older than
	// it. So the table is small and mostly read in order, however large the heap is.
	table [batchOps + 1]uintptr
	seeds [batchOps + 1]uint32 // of each block's pattern, when verifying
}

func bytesOf[T any](s []T) []byte {
	var one T
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(one)))
}
