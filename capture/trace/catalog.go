package trace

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
type Catalog struct {
	Origin    Origin     // where the trace came from
	Processes []Process  // by ProcessID, less one
	Threads   []Thread   // by ThreadID, less one
	Modules   []Module   // by ModuleID, less one
	Locations []Location // by LocationID, less one
	Stacks    []Stack    // by StackID, less one
	Symbols   []Symbol   // the functions at the locations, in no order
	Warnings  []Warning  // the doubts of whatever made the trace
	Cuts      []Cut      // the stacks that lack their outer frames
	Omissions []Omission // the processes that made calls which are not in the trace

	Touches    []Touch     // the large blocks that the program wrote only in part
	Footprints []Footprint // the processes whose resident memory was measured
	Censuses   []Census    // where that memory was, at some moments
	Controls   []Control   // the calls of mallopt and malloc_trim

	Scans    []Scan    // the searches for lost blocks
	Verdicts []Verdict // and what they found
	Limits   []Limit   // on the processes' memory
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

// A Process is one heap: an exec starts a new Process with the same PID.
type Process struct {
	PID     uint32    // the kernel's process ID, as the recorder saw it
	Parent  ProcessID // the one it was forked from, which has a lower ID; or zero
	Start   int64     // when it began, on the events' clock
	End     int64     // when it ended, on the same clock; zero if that is not known
	Ending  Ending    // how it ended
	Status  uint32    // the exit status or the signal
	Command []string  // the program and its arguments; to change them, assign a new slice
}

// An Ending says how a process ended.
type Ending uint8

// The values are those stored in a trace.
const (
	Unknown  Ending = 0 // still running when the trace stopped, or nobody saw
	Exited   Ending = 1 // Status is the exit status
	Signaled Ending = 2 // Status is the signal that killed it
	Replaced Ending = 3 // by exec
)

// A Thread is one thread of one process.
type Thread struct {
	Process ProcessID // the process that it belongs to, which never changes
	TID     uint32    // the kernel's thread ID, or zero
	Name    string    // its latest name, or empty
}

// A Module is an executable or a shared library.
type Module struct {
	Path    string // the file, on the machine that recorded it
	BuildID string // the GNU build ID in hex; empty if it has none
}

// A Location is a place in code. Address is inside the call instruction and relative to the
// module's ELF file, as addr2line wants it; with no module it is the address at run time.
type Location struct {
	Module  ModuleID // the module that holds the code, or zero
	Address uint64   // in the module's ELF file, or with no module at run time
}

// A Stack is its innermost frame and the stack of that frame's caller.
type Stack struct {
	Caller   StackID    // the rest of the stack, which has a lower ID; zero at the outermost frame
	Location LocationID // the innermost frame
}

// A Symbol names the function around some of the trace's locations.
type Symbol struct {
	Module ModuleID // the module that holds the function, or zero
	Start  uint64   // its first address, counted as Location.Address is
	Size   uint64   // the length of its code in bytes
	Name   string   // its name, mangled
	File   string   // the source file; only from a tool that stores source lines
	Line   uint32   // the line in File, or zero
}

// A Warning is a doubt about the trace, with its remedy.
type Warning struct {
	Text string // the doubt and the remedy, for a person to read
}

// A Cut says that a stack ends before its outermost frame, and so does every stack inside it.
type Cut struct {
	Stack  StackID   // the outermost stack that was found, which has no Caller
	Reason CutReason // why it goes no further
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
	Process ProcessID // the process that made the calls
	Cause   Cause     // why they are missing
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
	// Unfinished means that another tool's file lacks the words with which that tool ends a process.
	Unfinished Cause = 3
)

// A Touch says how much of a large block the program wrote before it was freed or reallocated.
// The first three fields are those of the [Event] that gave the block.
type Touch struct {
	Thread  ThreadID // that made the call
	Time    int64    // of the call
	Size    uint64   // that it asked for
	Written uint64   // the bytes of the block's pages that were in use; an estimate
}

// A Footprint is what was measured of a process's resident memory, over its whole life.
type Footprint struct {
	Process       ProcessID // the one measured
	Allocator     string    // "glibc", "jemalloc", "mimalloc" or "tcmalloc"; empty if it is not known
	PeakAnonymous uint64    // the most that was resident and no file's: the heap, stacks, data and its own mappings
	Samples       uint64    // how many times it was measured
	PeakHeap      uint64    // the most of that which was the allocator's; zero if it is not known
	Settings      []string  // what the environment told the allocator, each as NAME=VALUE in its own terms
	CPUs          uint32    // that the recorder could run on, by which allocators count their arenas
	Linkage       Linkage   // how the allocator came into the process
}

// A Linkage says how an allocator came into a process.
type Linkage uint8

// The values are those stored in a trace.
const (
	Shared   Linkage = 0 // as a library, so LD_PRELOAD can put another in its place
	LinkedIn Linkage = 1 // as part of the executable
)

// A Census says where a process's resident memory was at one moment. Censuses are in no order.
type Census struct {
	Process    ProcessID // the one measured
	Time       int64     // on the events' clock
	PageSize   uint64    // in bytes
	FileBytes  uint64    // of mapped files, with the static data of the program and its libraries
	StackBytes uint64    // of threads' stacks
	OtherBytes uint64    // resident, but not found
	// Mappings holds pairs: the StackID of calls to mmap, or zero, and the resident bytes of the
	// anonymous memory that they mapped.
	Mappings []uint64
	// Pages holds the remaining pages, which are mostly the allocator's. From address zero, it counts
	// pages that are not among them, then pages that are, and so on in turn.
	Pages     []uint64
	CodeBytes uint64 // at most this much of FileBytes is the unchanged pages of the program and its libraries
}

// A Control is a call that tells glibc's allocator what to do: mallopt, or malloc_trim.
type Control struct {
	Process   ProcessID // that made the call, or inherited its effect
	Time      int64     // of the call
	Parameter int64     // mallopt's, such as -3 for M_MMAP_THRESHOLD; zero for malloc_trim
	Value     int64     // mallopt's value, or malloc_trim's pad
}

// A Limit is the most memory that a process's control group allows.
type Limit struct {
	Process ProcessID // the one limited
	Bytes   uint64    // for the whole group
}
