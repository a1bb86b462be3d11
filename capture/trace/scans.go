package trace

// A Scan is a search of a process's memory for pointers to its live blocks. A later one replaces an earlier.
type Scan struct {
	Process ProcessID // the one searched
	Time    int64     // on the events' clock
	Extent  Extent    // which blocks it could judge
}

// An Extent says which blocks a scan could judge.
type Extent uint8

// The values are those stored in a trace.
const (
	NotScanned     Extent = 0 // none; a [Warning] says why
	WholeHeap      Extent = 1 // all
	RecordedBlocks Extent = 2 // those in the trace; the others' memory counted as roots
)

// A Verdict is what a scan found of some blocks from one stack.
type Verdict struct {
	Scan   uint32  // its index in Catalog.Scans, plus one
	Stack  StackID // that allocated the blocks
	State  State   // of them all
	Bytes  uint64  // that they hold
	Blocks uint64  // how many they are

	// The rest give the path that holds most of some reachable blocks. Root is zero if that was not kept.

	Root      Root   // where it starts
	RootName  string // a variable's mangled name, or module+offset; or a thread's ID
	HeldBytes uint64 // the part of Bytes that it holds
	// Chain holds the StackIDs of the blocks between the root and these. For an OwnMapping, that of the call
	// to mmap comes first. For indirectly lost blocks it is that of the directly lost one which holds them.
	Chain []uint64
}

// A State says whether the program can reach a block.
type State uint8

// The values are those stored in a trace.
const (
	Reachable      State = 1 // pointers lead to it from a root
	Runtimes       State = 2 // the C or C++ library allocated it, and holds it
	DirectlyLost   State = 3 // nothing points to it, or it stands for a lost cycle
	IndirectlyLost State = 4 // only lost blocks point to it
)

// A Root is a kind of place that a program can look in without following a pointer.
type Root uint8

// The values are those stored in a trace.
const (
	Global      Root = 1 // the static data of the program or a library
	ThreadLocal Root = 2 // a thread's own variables
	OwnMapping  Root = 3 // memory that the program mapped
	ThreadStack Root = 4 // a thread's stack
	Register    Root = 5 // one of a thread's registers
	OtherMemory Root = 6 // any other, such as a block from before the recording
)
