package trace

import (
	"fmt"
	"reflect"
	"strings"
)

// An ID counts from 1 in its table of the [Catalog]. Zero means none.
type (
	// A ProcessID names an entry of Catalog.Processes. It is not the kernel's process ID.
	ProcessID uint32
	// A ThreadID names an entry of Catalog.Threads. It is not the kernel's thread ID.
	ThreadID uint32
	// A ModuleID names an entry of Catalog.Modules.
	ModuleID uint32
	// A LocationID names an entry of Catalog.Locations.
	LocationID uint32
	// A StackID names an entry of Catalog.Stacks.
	StackID uint32
)

// A Catalog holds what a trace's events refer to. Its tables only grow, and only the entries of
// Processes and Threads change once they are there.
//
// The entries' fields are stored in the order in which they are declared.
type Catalog struct {
	Origin    Origin
	Processes []Process
	Threads   []Thread
	Modules   []Module
	Locations []Location
	Stacks    []Stack
	Symbols   []Symbol
	Warnings  []Warning
	Cuts      []Cut
	Omissions []Omission
}

// Process returns the entry for an ID, which must not be zero.
func (c *Catalog) Process(id ProcessID) *Process { return &c.Processes[id-1] }

// Thread returns the entry for an ID, which must not be zero.
func (c *Catalog) Thread(id ThreadID) *Thread { return &c.Threads[id-1] }

// Module returns the entry for an ID, which must not be zero.
func (c *Catalog) Module(id ModuleID) Module { return c.Modules[id-1] }

// Location returns the entry for an ID, which must not be zero.
func (c *Catalog) Location(id LocationID) Location { return c.Locations[id-1] }

// Stack returns the entry for an ID, which must not be zero.
func (c *Catalog) Stack(id StackID) Stack { return c.Stacks[id-1] }

// Origin says where a trace came from.
type Origin struct {
	Format  string `text:"format"`  // "heaptape", or the format that it was converted from
	Lacks   Lack   `text:"lacks"`   // what that format does not record
	Started int64  `text:"started"` // microseconds since 1970, or zero
}

// A Lack is a set of things that a trace does not record.
type Lack uint32

// The values are those stored in a trace.
const (
	NoThreads   Lack = 1 << iota // all events are on one thread
	NoTimes                      // all events are at time zero
	NoStacks                     // no event has a stack
	NoReallocs                   // a realloc appears as a free and a malloc
	NoAddresses                  // addresses are only labels that pair a free with a block
	NoSizes                      // all blocks are given one size
	NoAlignment                  // aligned calls appear as malloc
)

func (o Origin) warnings() []string {
	var lacks []string
	for bit, text := range []string{
		"threads (all calls count as one thread's)", "times", "stacks (so there are no call sites)",
		"reallocs (each is a free and a malloc, so there are no grower figures)", "addresses (so overlaps cannot be checked)",
		"sizes (every block counts as 64 bytes)", "alignments",
	} {
		if o.Lacks&(1<<bit) != 0 {
			lacks = append(lacks, text)
		}
	}
	switch {
	case lacks == nil:
		return nil
	case o.Format == "heaptape":
		return []string{"the trace was recorded with no " + strings.Join(lacks, ", no ")}
	}
	return []string{fmt.Sprintf("this %s trace has no %s; `heaptape record` has them all", o.Format, strings.Join(lacks, ", no "))}
}

// A Process is one heap: an exec starts a new Process with the same PID.
type Process struct {
	PID     uint32    `text:"pid"`
	Parent  ProcessID `text:"parent"` // the one it was forked from
	Start   int64     `text:"start"`  // on the events' clock
	End     int64     `text:"end"`
	Ending  Ending    `text:"ending"`
	Status  uint32    `text:"status"` // the exit status or the signal
	Command []string  `text:"arg"`
}

// An Ending says how a process ended.
type Ending uint8

// The values are those stored in a trace.
const (
	Unknown  Ending = 0 // still running when the trace stopped, or nobody saw
	Exited   Ending = 1
	Signaled Ending = 2
	Replaced Ending = 3 // by exec
)

// A Thread is one thread of one process.
type Thread struct {
	Process ProcessID `text:"process"`
	TID     uint32    `text:"tid"`
	Name    string    `text:"name"`
}

// A Module is an executable or a shared library.
type Module struct {
	Path    string `text:"path"`
	BuildID string `text:"build-id"` // in hex; empty if it has none
}

// A Location is a place in code. Address is inside the call instruction and relative to the
// module's ELF file, as addr2line wants it; with no module it is the address at run time.
type Location struct {
	Module  ModuleID `text:"module"`
	Address uint64   `text:"address,hex"`
}

// A Stack is its innermost frame and the stack of that frame's caller.
type Stack struct {
	Caller   StackID    `text:"caller"`
	Location LocationID `text:"location"`
}

// A Symbol names the function around some of the trace's locations.
type Symbol struct {
	Module ModuleID `text:"module"`
	Start  uint64   `text:"start,hex"`
	Size   uint64   `text:"size,hex"`
	Name   string   `text:"name"` // mangled
	File   string   `text:"file"` // only from a tool that stores source lines
	Line   uint32   `text:"line"`
}

// A Warning is a doubt about the trace, with its remedy.
type Warning struct {
	Text string `text:"text"`
}

// A Cut says that a stack ends before its outermost frame, and so does every stack inside it.
type Cut struct {
	Stack  StackID   `text:"stack"` // one with no Caller
	Reason CutReason `text:"reason"`
}

// A CutReason says why a stack could not be followed further.
type CutReason uint8

// The values are those stored in a trace.
const (
	CutAtDepth     CutReason = 1 // it had more frames than the recording kept
	CutWithoutData CutReason = 2 // the code has no unwind data, as a JIT's has none
	CutByRule      CutReason = 3 // the unwind data uses a rule that heaptape does not follow
	CutUnreadable  CutReason = 4 // the unwind data led to memory that could not be read
)

// An Omission says that some of a process's calls are not in the trace. A [Warning] says which,
// and what to do about it.
type Omission struct {
	Process ProcessID `text:"process"`
	Cause   Cause     `text:"cause"`
}

// A Cause says why calls are missing.
type Cause uint8

// The values are those stored in a trace.
const (
	// Bypassed means that calls on the recorded heap went round the shim, so a block may be seen
	// only as it comes, or only as it goes.
	Bypassed Cause = 1
	// UnseenAllocator means that the process has another heap, none of whose calls were seen.
	UnseenAllocator Cause = 2
)

// A table describes one kind of catalog record to both the binary and the text form.
type table struct {
	tag     byte
	keyword string
	field   string // of Catalog
	limit   int
	mutable bool // an entry may be sent again, so the binary form gives its ID
}

// Each table refers only to itself and to those before it.
var tables = []table{
	{tagProcess, "process", "Processes", maxThreads, true},
	{tagThread, "thread", "Threads", maxThreads, true},
	{tagModule, "module", "Modules", maxThreads, false},
	{tagLocation, "location", "Locations", maxFrames, false},
	{tagStack, "stack", "Stacks", maxFrames, false},
	{tagSymbol, "symbol", "Symbols", maxFrames, false},
	{tagWarning, "warning", "Warnings", maxWarnings, false},
	{tagCut, "cut", "Cuts", maxFrames, false},
	{tagOmission, "omission", "Omissions", maxFrames, false},
}

func (t table) of(c *Catalog) reflect.Value { return reflect.ValueOf(c).Elem().FieldByName(t.field) }

// A checkedCatalog is a catalog being read from a file, which may say anything.
type checkedCatalog struct {
	Catalog
	depths []uint16 // of each stack
}

var errLongString = fmt.Errorf("a string is longer than the limit of %d bytes", maxString)

// put stores an entry if its references and sizes are sound.
func (c *checkedCatalog) put(t table, id uint64, entry reflect.Value) error {
	entries := t.of(&c.Catalog)
	next := uint64(entries.Len()) + 1
	if id != next && (!t.mutable || id == 0 || id > next) {
		return fmt.Errorf("%s %d comes where %s %d should", t.keyword, id, t.keyword, next)
	}
	if id > uint64(t.limit) {
		return fmt.Errorf("more than the limit of %d %s records", t.limit, t.keyword)
	}
	for i := range entry.NumField() {
		if field := entry.Field(i); field.Kind() == reflect.String && field.Len() > maxString {
			return errLongString
		}
	}
	sound := true
	switch e := entry.Interface().(type) {
	case Process:
		sound = uint64(e.Parent) < id
	case Thread:
		sound = e.Process != 0 && int(e.Process) <= len(c.Processes) &&
			(id == next || c.Thread(ThreadID(id)).Process == e.Process)
	case Location:
		sound = int(e.Module) <= len(c.Modules)
	case Symbol:
		sound = int(e.Module) <= len(c.Modules)
	case Cut:
		sound = e.Stack != 0 && int(e.Stack) <= len(c.Stacks)
	case Omission:
		sound = int(e.Process) <= len(c.Processes)
	case Stack:
		if sound = uint64(e.Caller) < id && e.Location != 0 && int(e.Location) <= len(c.Locations); sound {
			depth := uint16(1)
			if e.Caller != 0 {
				depth += c.depths[e.Caller-1]
			}
			if depth > maxStackDepth {
				return fmt.Errorf("stack %d is deeper than the limit of %d frames", id, maxStackDepth)
			}
			c.depths = append(c.depths, depth)
		}
	}
	if !sound {
		return fmt.Errorf("%s %d refers to something that is not defined before it", t.keyword, id)
	}
	if id == next {
		entries.Grow(1)
		entries.SetLen(int(id))
	}
	entries.Index(int(id - 1)).Set(entry)
	return nil
}

// catalogChanges finds what a writer has yet to send.
type catalogChanges struct {
	sent      [16]int
	processes []Process
	threads   []Thread
}

// each visits the entries that are new or have changed since the last call.
func (d *catalogChanges) each(c *Catalog, visit func(t table, id int, entry reflect.Value)) {
	for n, t := range tables {
		entries := t.of(c)
		first := d.sent[n]
		if t.mutable {
			first = 0
		}
		for i := first; i < entries.Len(); i++ {
			if i >= d.sent[n] || d.changed(c, t, i) {
				visit(t, i+1, entries.Index(i))
			}
		}
		d.sent[n] = entries.Len()
	}
	d.processes = append(d.processes[:0], c.Processes...)
	d.threads = append(d.threads[:0], c.Threads...)
}

func (d *catalogChanges) changed(c *Catalog, t table, i int) bool {
	if t.tag == tagThread {
		return d.threads[i] != c.Threads[i]
	}
	return !reflect.DeepEqual(&d.processes[i], &c.Processes[i])
}
