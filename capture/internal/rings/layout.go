// Package rings is the recorder's end of the memory that it shares with the shim. It owns that
// memory, and merges what the program's threads write there into one causal order. It starts no
// process and reads no file of the program's, so its tests fill rings by hand.
//
// capture/shim/protocol.h explains the protocol. The program can overwrite all of this memory, so
// nothing read from it is trusted.
package rings

import (
	"sync/atomic"
	"time"
)

// This file mirrors protocol.h, and a test compares the two.

const protocolVersion = 3

// Limits of the protocol.
const (
	Slots    = bankCount * slotsPerBank // threads at once
	MaxDepth = 1024                     // frames in a stack
)

const (
	bankCount      = 64
	slotsPerBank   = 64
	smallRingWords = 2048
	largeRingWords = 1 << 17
	laneCount      = 64
	maxText        = 8192
)

// Unsampled is set in the address of a block that is not in the sample.
const Unsampled = 1 << 63

// NoModule is set in a return address that no loaded file covers.
const NoModule = 1 << 63

// Kinds 1 to 6 are those of trace.Kind.
const (
	recordTurn = iota + 16
	recordStack
	recordModule
	recordCommand
	recordExec
	recordExecFailed
	recordUnload
	recordReaped
	recordBypass
	recordWindow
	recordMap
	recordUnmap
	recordControl
	recordSetting
	recordQuestion
	recordReady
	recordExiting
)

const (
	closedByRecorder = iota + 1
	closedByShim
)

const (
	futexWait      = 0
	futexWake      = 1
	futexOwnerDied = 1 << 30
)

// PIDs says how a process is known. Each is zero if the process could not find it out.
type PIDs struct {
	Own       uint32 // as getpid gives it
	Namespace uint32 // the inode of the pid namespace in which Own holds
	InProc    uint32 // its directory in the recorder's /proc
}

type slot struct {
	alive           atomic.Uint32 // the robust mutex's futex
	_               [60]byte
	ready           atomic.Uint32
	process, parent Number
	tid             uint32
	pids            PIDs
	large           atomic.Uint32
	started         uint64
	name            [16]byte
	_               [8]byte
	head            atomic.Uint32
	_               [60]byte
	tail, waiting   atomic.Uint32
	_               [56]byte
}

type control struct {
	window                  atomic.Uint32
	version                 uint32
	stacks                  StacksMode
	maxDepth                uint32
	clock                   ClockMode
	closed                  atomic.Uint32
	tickOrigin, procDevice  uint64
	procNamespace, patching uint32
	skipping                atomic.Uint32
	findingLeaks            uint32
	sampleInterval          uint64

	recorder, sleeping atomic.Uint32
	rounds, beats, now atomic.Uint64
	_                  [32]byte

	processes, waits atomic.Uint32
	lost, largeTaken atomic.Uint64
	request          atomic.Uint32
	requestLength    time.Duration
	reply            [248]byte
	_                [32]byte
}

type bank struct {
	smallRings [slotsPerBank][smallRingWords]uint64
	largeRing  [largeRingWords]uint64
}

type shared struct {
	control
	_          [512 - 448]byte
	slotsTaken [bankCount]atomic.Uint64
	lanes      [laneCount]struct {
		turn atomic.Uint64
		_    [56]byte
	}
	_     [65536 - 5120]byte
	slots [Slots]slot
	banks [bankCount]bank
}
