package rings

import (
	"encoding/binary"
	"slices"
	"strings"
	"syscall"

	"github.com/heaptape/heaptape/capture/trace"
)

// A Note is a record that is no heap call or Stack: one of the other types in this file.
type Note any

// A Stack says what a hash stands for, before any call uses it.
type Stack struct {
	Hash      uint64
	Cut       trace.CutReason // zero if it is whole
	Addresses []uint64        // return addresses from the outermost; valid until the next note
}

// A Module says where a file is loaded, before any Stack passes through it.
type Module struct {
	Start, End, Bias uint64
	BuildID          []byte
	Path             string
}

// Unloaded says that a library has gone, and that every stack's hash is about to change.
type Unloaded struct{}

// A Command is the first note from a new program.
type Command struct {
	Executable   string
	Arguments    []string
	PythonMalloc bool // its environment turns Python's own pools off
}

// An Exec says that a process, the writer or a child of it, is about to run a program.
type Exec struct {
	PID, Namespace uint32 // PID is zero if it is not known
	Latest         Number // if the shim starts in that program, it gets a higher number than this
	Obstacle       Obstacle
	Path           string
}

// ExecFailed takes an Exec back. It has no Path.
type ExecFailed Exec

// An Obstacle is what the shim saw in the way of recording a program.
type Obstacle uint8

// The values are the shim's.
const (
	NoObstacle        Obstacle = iota
	OtherArchitecture          // its loader cannot load the shim
	OtherUser                  // it may not read the shim or open the memory
	OtherRoot                  // the shim's path leads nowhere
	FatalFilter                // a seccomp filter might kill it for the shim's system calls
	OtherProc                  // the memory's path leads nowhere
	NoVariables                // its environment does not lead to the shim and the memory
	AddressLimit               // `ulimit -v` is set, which may or may not matter
)

// Reaped says how a child ended. It comes after the other notes of the same drain.
type Reaped struct {
	PID    uint32 // in the writer's namespace
	Latest Number // the child's number is no higher than this
	Status syscall.WaitStatus
}

// A Bypass says that heap calls may go round the shim.
type Bypass struct {
	Way  Way
	Name string
}

// A Way is a kind of Bypass, and says what its Name is.
type Way uint8

// The values are the shim's.
const (
	Ahead     Way = iota // the library whose malloc comes before the shim's; empty for the executable
	Sanitizer            // the sanitizer's library
	Import               // any function of the allocator's that the program calls, and the shim does not wrap
	Deepbind             // the plugin
	Dlmopen              // the plugin
	LookUp               // the function that dlsym was asked for, with a library's handle
)

// Mapped says that the program has mapped anonymous memory for itself.
type Mapped struct{ StackHash, Start, Size uint64 }

// Unmapped says that it is about to unmap memory of any kind.
type Unmapped struct{ Start, Size uint64 }

// A Control is a call of mallopt or malloc_trim. It has no Process.
type Control trace.Control

// A Setting is a variable of the environment that an allocator may read, as NAME=VALUE.
type Setting string

// A Question asks whether a starting program has an allocator to patch. Its writer waits for the answer.
type Question struct {
	ExecutableBias, LibraryBias uint64
	Trampolines                 uint64 // where they can go; zero the first time
	Library                     string // the allocator's, if the program uses an interface of that library's own
}

// Ready says that the shim's start-up is over.
type Ready struct {
	Patched Patched
	Wrapped bool // the program reports its allocator's calls itself, by the header or the crate
}

// Patched says whose entry points the shim has patched. The values are the shim's.
type Patched uint8

// The places.
const (
	PatchedNothing Patched = iota
	PatchedExecutable
	PatchedLibrary
)

// Exiting says that the program has run its last destructor. Its writer waits until this has been read.
type Exiting struct {
	StackPointer, ThreadPointer uint64 // the writer's, with its registers saved above the first
	Exit                        uint64 // the address of libc's exit
}

// noteFields is how many words each kind of note has between its first and its text or addresses.
var noteFields = map[uint8]uint32{
	recordModule: 4, recordCommand: 1, recordExec: 4, recordExecFailed: 4,
	recordUnload: 0, recordReaped: 3, recordBypass: 1, recordMap: 3, recordUnmap: 2, recordControl: 3, recordSetting: 0,
	recordQuestion: 3, recordReady: 2, recordExiting: 3,
}

// readNote reads the record at a ring's tail, and returns nil if it is no sound note.
func (m *Merger) readNote(r *ring) Note {
	kind, count := uint8(r.word(0)), r.word(0)>>8
	fields, known := noteFields[kind]
	words := uint32(count+7) / 8 // count is in bytes
	if !known || count > maxText || 1+fields+words > r.head-r.tail {
		return nil
	}
	body := m.takeBody(r, fields+words)
	text, _ := binary.Append(nil, binary.LittleEndian, body[fields:])
	return m.decodeNote(kind, body, text[:count])
}

// takeBody copies the words after a record's first, and moves the ring past them.
func (m *Merger) takeBody(r *ring, length uint32) []uint64 {
	m.scratch = slices.Grow(m.scratch[:0], int(length))[:length]
	beforeTheEnd := copy(m.scratch, r.words[(r.tail+1)&uint32(len(r.words)-1):])
	copy(m.scratch[beforeTheEnd:], r.words)
	r.tail += 1 + length
	return m.scratch
}

func (m *Merger) passStack(r *ring) {
	const fields = 2
	depth := r.word(0) >> 8
	if depth > MaxDepth || 1+fields+uint32(depth) > r.head-r.tail {
		m.abandon(r)
		return
	}
	body := m.takeBody(r, fields+uint32(depth))
	m.listener.DefineStack(r.process.number, Stack{body[0], trace.CutReason(body[1]), body[fields:]})
}

func (m *Merger) decodeNote(kind uint8, fields []uint64, text []byte) Note {
	switch kind {
	case recordModule:
		split := min(fields[3], uint64(len(text)))
		return Module{fields[0], fields[1], fields[2], text[:split], string(text[split:])}
	case recordCommand:
		words := strings.Split(strings.TrimSuffix(string(text), "\x00"), "\x00")
		return Command{words[0], words[1:], fields[0] != 0}
	case recordExec, recordExecFailed:
		exec := Exec{uint32(fields[0]), uint32(fields[1]), Number(fields[2]), Obstacle(fields[3]), string(text)}
		if kind == recordExecFailed {
			return ExecFailed(exec)
		}
		return exec
	case recordReaped:
		return Reaped{uint32(fields[0]), Number(fields[1]), syscall.WaitStatus(fields[2])}
	case recordBypass:
		return Bypass{Way(fields[0]), string(text)}
	case recordMap:
		return Mapped{fields[0], fields[1], fields[2]}
	case recordUnmap:
		return Unmapped{fields[0], fields[1]}
	case recordControl:
		return Control{Time: m.memory.Clock.microseconds(fields[0]), Parameter: int64(fields[1]), Value: int64(fields[2])}
	case recordSetting:
		return Setting(text)
	case recordQuestion:
		return Question{fields[0], fields[1], fields[2], string(text)}
	case recordReady:
		return Ready{Patched(fields[0]), fields[1] != 0}
	case recordExiting:
		return Exiting{fields[0], fields[1], fields[2]}
	}
	return Unloaded{}
}
