// Package report folds a trace into plain data: where the memory goes, and what the smalloc
// allocator would make of the same calls. docs/reports.md explains the figures at more length.
// Sizes are bytes, and times are microseconds since the recording began.
package report

import (
	"regexp"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
)

// Options chooses what to report on. The zero value takes the whole of the busiest process,
// under smalloc 7.5's own rules.
type Options struct {
	PID uint32 // the process; zero means the one with the most events
	// Process chooses in place of PID: a number from Report.Processes, a program's name, "largest",
	// or "all" for their sum. Of several with one pid or name, the one with the highest peak is taken.
	Process  string
	From, To time.Duration // only blocks allocated from From, followed until To; zero is no bound
	Thread   string        // only blocks allocated by the threads with this ID or name

	// Analyses names what to work out besides the totals, the sites and the timeline. There are
	// "smalloc", "rss" and "growth". Nil means all. One that is left out costs nothing, and its fields stay zero.
	Analyses []string
	// AnalyseAll runs them on every process, whichever is described, to fill in Report.Processes.
	AnalyseAll bool
	Smalloc    core.Config // the rules to model
	PageSize   uint64      // for the estimate of resident memory; zero means 4,096

	DebugDirs []string         // more places to look for debug information
	Sysroot   string           // where the recording machine's files are
	Skip      []*regexp.Regexp // more functions that only hand a request on, and are no call sites
	NoSkip    []*regexp.Regexp // functions that are call sites, even if they look like wrappers
	Top       int              // call sites in each list; zero means 10
	Stacks    *regexp.Regexp   // the call sites whose whole stacks go in Report.Stacks

	Suppress []Suppression // leaks that are known, and are left out of Report.Lost and Report.Growth

	// KeepPlumbing makes a profile's stacks start at the call to the allocator, and not at the call site.
	KeepPlumbing bool

	explore bool // see explored.Prepare
}

func (o Options) selection() blocks.Selection {
	return blocks.Selection{PID: o.PID, Process: o.Process, From: o.From, To: o.To, Thread: o.Thread}
}

func (o Options) symbolOptions() symbols.Options {
	return symbols.Options{DebugDirs: o.DebugDirs, Sysroot: o.Sysroot, Skip: o.Skip, NoSkip: o.NoSkip}
}

func (o Options) symbols(outcome *blocks.Outcome) *symbols.Table {
	names := symbols.New(outcome.Catalog, o.symbolOptions())
	names.FindWrappers(outcome.Sizes)
	return names
}

// A Report describes one process's heap, or the sum of all.
type Report struct {
	Findings       []string       `json:"findings"`         // what matters, in sentences, the gravest first
	Warnings       []string       `json:"warnings"`         // doubts about the figures, each with its remedy
	Process        Process        `json:"process"`          // the one described; zero for a sum
	OtherProcesses []Process      `json:"other_processes"`  // the rest of the trace's, the busiest first
	Processes      []ProcessUsage `json:"processes"`        // all the trace's, the highest peak first
	Missing        []string       `json:"missing"`          // what the recording could not see, so that any figure may be too low
	Smalloc        Rules          `json:"smalloc"`          // what was modelled
	Summary        Summary        `json:"summary"`          // the totals
	Sites          Sites          `json:"sites"`            // the functions that ask for the memory
	Stacks         []Stack        `json:"stacks,omitempty"` // of the sites in Options.Stacks, from the heaviest
	Growth         []Growth       `json:"growth"`           // the sites whose live bytes keep rising, the fastest first
	Trend          Trend          `json:"trend"`            // their sum, and where it leads
	Lost           *Lost          `json:"lost"`             // nil unless the process was scanned for lost blocks
	Suppressed     []Suppressed   `json:"suppressed"`       // what each of Options.Suppress that matched has left out
	RSS            *Resident      `json:"rss"`              // what the real process had resident; nil if that was not measured, or with From or Thread
	Verdict        *Verdict       `json:"verdict"`          // on smalloc; nil if that was not modelled
	Growers        Growers        `json:"growers"`          // how smalloc serves the reallocs
	Classes        []Class        `json:"classes"`          // smalloc's size classes that were used, from the smallest
	Exhaustion     Exhaustion     `json:"exhaustion"`       // how near smalloc came to running out
	Timeline       []Moment       `json:"timeline"`         // up to 512 equal spans

	options Options
	summed  bool
	isLive  bool
	samples []sample
	total   Usage // of the samples
	outcome *blocks.Outcome
	names   *symbols.Table
	sites   *siteIndex

	rssFindings []string
	lifetimes   []lifetimes // by StackID
	lostByStack map[trace.StackID]uint64
	verdicts    map[trace.ProcessID][]trace.Verdict // of each process's last scan, if that could be made
	doubts      []string                            // that came up on the way
	rules       map[symbols.Frame]*Suppression      // the first that matches each
}

// A Process is one of a trace's processes.
type Process struct {
	PID     uint32   `json:"pid"`     // an exec starts another process with the same one
	Command []string `json:"command"` // its arguments, from the program's name
	Events  uint64   `json:"events"`  // in the trace
	Ending  string   `json:"ending"`  // "exit", "signal", "exec" or "unknown"
	Status  uint32   `json:"status"`  // the exit status or the signal
}

// Summary holds the totals.
type Summary struct {
	Allocs              uint64 `json:"allocs"`                // calls that returned a new block
	Frees               uint64 `json:"frees"`                 // calls that freed a block that is in the trace
	Reallocs            uint64 `json:"reallocs"`              // calls that resized one
	FailedCalls         uint64 `json:"failed_calls"`          // calls that returned null when recorded
	UnseenBlocks        uint64 `json:"unseen_blocks"`         // freed or resized, with no allocation in the trace
	AllocatedBytes      uint64 `json:"allocated_bytes"`       // asked for in all; a realloc counts by how much it grew
	PeakBytes           uint64 `json:"peak_bytes"`            // the most that was live at once
	PeakBlocks          uint64 `json:"peak_blocks"`           // live at that moment
	PeakTime            int64  `json:"peak_time_us"`          // when it first came
	LeakedBytes         uint64 `json:"leaked_bytes"`          // live at the end, reachable or not
	LeakedBlocks        uint64 `json:"leaked_blocks"`         // likewise
	ShortLivedBlocks    uint64 `json:"short_lived_blocks"`    // freed before their thread's next allocation
	Threads             int    `json:"threads"`               // that made a call
	Duration            int64  `json:"duration_us"`           // from the first event to the end of the process, if that is known, or to the last
	RecordedRSSBytes    uint64 `json:"recorded_rss_bytes"`    // the most that the real process had resident
	WasteBytes          uint64 `json:"waste_bytes"`           // added by rounding up to smalloc's classes, over the run
	PeakWasteBytes      uint64 `json:"peak_waste_bytes"`      // the same, in the blocks live at the peak
	ResidentBytes       uint64 `json:"resident_bytes"`        // that smalloc would keep, for what the program wrote
	ResidentLowBytes    uint64 `json:"resident_low_bytes"`    // the least that it may keep, if threads collide and change slabs
	ResidentHighBytes   uint64 `json:"resident_high_bytes"`   // and the most
	PageTableBytes      uint64 `json:"page_table_bytes"`      // that the kernel would need for those
	Complete            bool   `json:"complete"`              // the trace reached its proper end
	SampleIntervalBytes uint64 `json:"sample_interval_bytes"` // zero unless the trace is sampled; the other figures are then estimates
	PeakErrorBytes      uint64 `json:"peak_error_bytes"`      // for a sampled trace, PeakBytes is within this of the truth 19 times in 20
	LeakedErrorBytes    uint64 `json:"leaked_error_bytes"`    // and LeakedBytes within this
	TruncatedStacks     uint64 `json:"truncated_stacks"`      // allocating calls whose stacks lack their outer frames
}

// Sites ranks call sites in four ways.
type Sites struct {
	Peak  []Site `json:"peak"`  // by bytes live at the peak
	Count []Site `json:"count"` // by allocations and reallocs
	Leaks []Site `json:"leaks"` // by bytes live at the end
	Waste []Site `json:"waste"` // by what smalloc's rounding adds at the peak

	Wrappers []Wrapper `json:"wrappers"` // skipped on the trace's evidence, from the busiest
}

// A Wrapper is a function that is no call site, since its many callers decide what it asks for.
type Wrapper struct {
	Function string `json:"function"` // demangled, or module+offset if it has no name
	Callers  int    `json:"callers"`  // that the evidence comes from
	Calls    uint64 `json:"calls"`    // allocating calls through it, in the whole trace
}

// A Site is a function that asks for memory. A block belongs to the site of its latest realloc.
type Site struct {
	Function string `json:"function"` // demangled, or module+offset if it has no name
	Usage           // of all its stacks
	// Stack is the site's heaviest by the measure of its list, from the site outwards.
	Stack []Frame `json:"stack"`
	Via   string  `json:"via"` // the wrapper that it called there, if any
	// NamedCaller is, for a site with no name, the nearest function of Stack that has one.
	NamedCaller string `json:"named_caller,omitempty"`
}

// Usage is what a call site, or any other group of calls, accounts for.
type Usage struct {
	Allocs            uint64 `json:"allocs"`               // calls that returned a new block
	Reallocs          uint64 `json:"reallocs"`             // calls that resized one
	AllocatedBytes    uint64 `json:"allocated_bytes"`      // asked for in all; a realloc counts by how much it grew
	PeakBytes         uint64 `json:"peak_bytes"`           // live at the process's peak
	PeakBlocks        uint64 `json:"peak_blocks"`          // likewise
	LeakedBytes       uint64 `json:"leaked_bytes"`         // live at the end
	LeakedBlocks      uint64 `json:"leaked_blocks"`        // likewise
	ShortLivedBlocks  uint64 `json:"short_lived_blocks"`   // freed before their thread's next allocation
	WasteBytes        uint64 `json:"waste_bytes"`          // added by rounding up to smalloc's classes, over the run
	PeakWasteBytes    uint64 `json:"peak_waste_bytes"`     // the same, in the blocks live at the peak
	WorstFitBytes     uint64 `json:"worst_fit_bytes"`      // the request that wasted most
	WorstFitSlotBytes uint64 `json:"worst_fit_slot_bytes"` // and the size of its slot
	Moved             uint64 `json:"moved"`                // reallocs that needed another slot
	Promotions        uint64 `json:"promotions"`           // moves that the grower rule sent to a larger class than was needed
	Hits              uint64 `json:"hits"`                 // reallocs that stayed in place thanks to a promotion
	BytesCopied       uint64 `json:"bytes_copied"`         // by the moves
}

// A Frame is one function on a stack.
type Frame struct {
	Function string `json:"function"`         // demangled, or module+offset if it has no name
	File     string `json:"file,omitempty"`   // the source file, if there is debug information
	Line     int    `json:"line,omitempty"`   // of the call in that file
	Module   string `json:"module,omitempty"` // the path of the executable or the library
}

// A Moment holds the highest values from its time until the next one's.
type Moment struct {
	Time             int64    `json:"time_us"`            // when the span starts
	HeapBytes        uint64   `json:"heap_bytes"`         // in live blocks
	ResidentBytes    uint64   `json:"resident_bytes"`     // that smalloc would keep
	RecordedRSSBytes uint64   `json:"recorded_rss_bytes"` // that the real process had resident
	Slots            []uint64 `json:"slots"`              // in use, in the order of Report.Classes
}
