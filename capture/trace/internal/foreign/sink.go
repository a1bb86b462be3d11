package foreign

// A Sink takes what a parser finds. Each Add method returns the new entry's ID, or an error if the
// entry is beyond a limit. IDs count from 1 in each table, and zero means none.
type Sink interface {
	// Event takes the next event, whose thread and stack have been added.
	Event(Event)
	// SetOrigin corrects the format's name and lacks, where the file's content tells more.
	SetOrigin(name string, lacks Lack)
	AddProcess(pid uint32, command []string) (ProcessID, error)
	SetCommand(process ProcessID, command []string) error
	AddThread(process ProcessID, tid uint32) (ThreadID, error)
	AddModule(path string) (ModuleID, error)
	AddLocation(Location) (LocationID, error)
	AddStack(caller StackID, innermost LocationID) (StackID, error)
	AddSymbol(Symbol) error
	// AddOmission says that some of a process's calls are missing or unsure, so blocks may be unpaired.
	AddOmission(ProcessID) error
	// Unfinished says that the file ends before a process did.
	Unfinished(ProcessID) error
	// Warn tells the user of a doubt about the file.
	Warn(format string, arguments ...any)
}

// The types here mean what those of the same names in package trace do, which explains them.
type (
	ProcessID  uint32
	ThreadID   uint32
	ModuleID   uint32
	LocationID uint32
	StackID    uint32
	Kind       uint8
	Lack       uint32
)

// The kinds that other tools record, with the values that docs/format.md fixes.
const (
	Malloc    Kind = 1
	Calloc    Kind = 2
	Memalign  Kind = 3
	Realloc   Kind = 4
	Free      Kind = 5
	Gap       Kind = 7
	ThreadEnd Kind = 8
	RSS       Kind = 9
)

// What a format does not record, with the values that docs/format.md fixes.
const (
	NoThreads Lack = 1 << iota
	NoTimes
	NoStacks
	NoReallocs
	NoAddresses
	NoSizes
	NoAlignment
)

// An Event is one heap call, or one fact on a process's timeline.
type Event struct {
	Kind                   Kind
	Thread                 ThreadID
	Stack                  StackID
	Time                   int64
	Addr, Old, Size, Align uint64
}

// A Location is a place in code.
type Location struct {
	Module  ModuleID
	Address uint64
}

// A Symbol names the function around some locations.
type Symbol struct {
	Module      ModuleID
	Start, Size uint64
	Name, File  string
	Line        uint32
}
