// Package blocks turns each process's recorded addresses into operations on numbered blocks.
// Whatever the trace holds, the operations are consistent: each block is allocated, reallocated
// any number of times, and then perhaps released, after which its number is used again.
package blocks

import "github.com/heaptape/heaptape/capture/trace"

// An ID names a live block. IDs count from 1, and never exceed the most blocks ever live, so they
// suit a table.
type ID uint32

// A Kind says what an Op does.
type Kind uint8

const (
	Alloc     Kind = iota // a call returned a new block
	Adopt                 // a realloc returned a block that we had not seen
	Realloc               // from OldSize to Size
	Free                  // of OldSize bytes
	Forget                // like Free, for a block that went away unseen
	ThreadEnd             // no block; see Namesake
	RSS                   // no block; Size is the sample
	Gap                   // no block; calls are missing before this
	Census                // no block or thread; see [Source.CensusAt]
	Control               // no block or thread; see [Op.Control]
	End                   // no block or thread; the process ended, some time after its last event
)

// HasBlock says whether an operation of this kind is on a block.
func (k Kind) HasBlock() bool { return k <= Forget }

// Begins says whether it starts a block's life.
func (k Kind) Begins() bool { return k == Alloc || k == Adopt }

// Ends says whether it ends a block's life.
func (k Kind) Ends() bool { return k == Free || k == Forget }

// An Op is one step in the life of a heap.
type Op struct {
	Kind       Kind
	Zeroed     bool       // it was a calloc
	AlignShift uint8      // the log2 of the alignment
	Sparseness Sparseness // see Written
	Block      ID
	Thread     trace.ThreadID
	Stack      trace.StackID
	Addr       uint64 // the block's afterwards, in the recorded process
	Size       uint64 // its size afterwards
	OldSize    uint64 // and before
	Time       int64
	Position   uint64 // the event's
}

// Namesake returns, for a ThreadEnd, the first thread that ended with the same name. It is zero for
// a thread with no name, and once there have been too many names to remember.
func (op *Op) Namesake() trace.ThreadID { return trace.ThreadID(op.Size) }

// Align returns the alignment that the call asked for, or 1.
func (op *Op) Align() uint64 { return 1 << (op.AlignShift & 63) }
