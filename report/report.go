// Package report folds a trace, replayed through the smalloc model, into plain data.
// docs/reports.md defines every figure. Sizes are bytes, and times are microseconds.
package report

import (
	"io"
	"regexp"
	"time"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
)

// Options chooses what to report on. The zero value takes the whole of the busiest process,
// under smalloc 7.5's own rules.
type Options struct {
	PID      uint32
	From, To time.Duration // only blocks allocated from From, followed until To; zero is no bound
	Thread   string        // only blocks allocated by the threads with this ID or name

	Smalloc  core.Config
	PageSize uint64 // for the estimate of resident memory; zero means 4,096

	DebugDirs []string         // more places to look for debug information
	Sysroot   string           // where the recording machine's files are
	Skip      []*regexp.Regexp // more functions that are plumbing, not call sites
	Top       int              // call sites in each list; zero means 10
}

func (o Options) open(file io.ReadSeeker) (*blocks.Source, error) {
	return blocks.Open(file, blocks.Selection{PID: o.PID, From: o.From, To: o.To, Thread: o.Thread})
}

func (o Options) symbols(outcome *blocks.Outcome) *symbols.Table {
	return symbols.New(outcome.Catalog, symbols.Options{DebugDirs: o.DebugDirs, Sysroot: o.Sysroot, Skip: o.Skip})
}

// A Report describes one process's heap.
type Report struct {
	Findings       []string   `json:"findings"`
	Warnings       []string   `json:"warnings"`
	Process        Process    `json:"process"`
	OtherProcesses []Process  `json:"other_processes"`
	Smalloc        Rules      `json:"smalloc"`
	Summary        Summary    `json:"summary"`
	Sites          Sites      `json:"sites"`
	Growers        Growers    `json:"growers"`
	Classes        []Class    `json:"classes"`
	Exhaustion     Exhaustion `json:"exhaustion"`
	Timeline       []Moment   `json:"timeline"`

	cells   []cell
	outcome *blocks.Outcome
	names   *symbols.Table
	sites   *siteIndex
}

// A Process is one of a trace's processes.
type Process struct {
	PID     uint32   `json:"pid"`
	Command []string `json:"command"`
	Events  uint64   `json:"events"`
	Ending  string   `json:"ending"` // "exit", "signal", "exec" or "unknown"
	Status  uint32   `json:"status"` // the exit status or the signal
}

// Rules are the smalloc rules that were modelled.
type Rules struct {
	Layout         string   `json:"layout"`
	PageBytes      uint64   `json:"page_bytes"`
	ThresholdBytes uint64   `json:"threshold_bytes"`
	TargetsBytes   []uint64 `json:"targets_bytes"` // empty with the grower rule off
}

// Summary holds the totals.
type Summary struct {
	Allocs           uint64 `json:"allocs"`
	Frees            uint64 `json:"frees"`
	Reallocs         uint64 `json:"reallocs"`
	FailedCalls      uint64 `json:"failed_calls"`
	UnseenBlocks     uint64 `json:"unseen_blocks"`
	AllocatedBytes   uint64 `json:"allocated_bytes"`
	PeakBytes        uint64 `json:"peak_bytes"`
	PeakBlocks       uint64 `json:"peak_blocks"`
	PeakTime         int64  `json:"peak_time_us"`
	LeakedBytes      uint64 `json:"leaked_bytes"`
	LeakedBlocks     uint64 `json:"leaked_blocks"`
	ShortLivedBlocks uint64 `json:"short_lived_blocks"`
	Threads          int    `json:"threads"`
	Duration         int64  `json:"duration_us"`
	RecordedRSSBytes uint64 `json:"recorded_rss_bytes"`
	WasteBytes       uint64 `json:"waste_bytes"`
	PeakWasteBytes   uint64 `json:"peak_waste_bytes"`
	ResidentBytes    uint64 `json:"resident_bytes"`
	PageTableBytes   uint64 `json:"page_table_bytes"`
	Complete         bool   `json:"complete"`
	TruncatedStacks  uint64 `json:"truncated_stacks"` // allocating calls whose stacks lack their outer frames
}

// Sites ranks call sites in four ways.
type Sites struct {
	Peak  []Site `json:"peak"`
	Count []Site `json:"count"`
	Leaks []Site `json:"leaks"`
	Waste []Site `json:"waste"`
}

// A Site is a function that asks for memory. A block belongs to the site of its latest realloc.
type Site struct {
	Function string `json:"function"`
	Usage
	// Stack is the site's heaviest by the measure of its list, from the site outwards.
	Stack []Frame `json:"stack"`
	Via   string  `json:"via"` // the wrapper that it called there, if any
}

// Usage is what a call site, or any other group of calls, accounts for.
type Usage struct {
	Allocs            uint64 `json:"allocs"`
	Reallocs          uint64 `json:"reallocs"`
	AllocatedBytes    uint64 `json:"allocated_bytes"`
	PeakBytes         uint64 `json:"peak_bytes"` // live at the process's peak
	PeakBlocks        uint64 `json:"peak_blocks"`
	LeakedBytes       uint64 `json:"leaked_bytes"`
	LeakedBlocks      uint64 `json:"leaked_blocks"`
	ShortLivedBlocks  uint64 `json:"short_lived_blocks"`
	WasteBytes        uint64 `json:"waste_bytes"`
	PeakWasteBytes    uint64 `json:"peak_waste_bytes"`
	WorstFitBytes     uint64 `json:"worst_fit_bytes"` // the request that wasted most
	WorstFitSlotBytes uint64 `json:"worst_fit_slot_bytes"`
	Moved             uint64 `json:"moved"`
	Promotions        uint64 `json:"promotions"`
	Hits              uint64 `json:"hits"`
	BytesCopied       uint64 `json:"bytes_copied"`
}

// A Frame is one function on a stack.
type Frame struct {
	Function string `json:"function"`
	File     string `json:"file,omitempty"`
	Line     int    `json:"line,omitempty"`
	Module   string `json:"module,omitempty"`
}

// Growers describes how smalloc serves the reallocs.
type Growers struct {
	InPlace               uint64      `json:"in_place"`
	Moved                 uint64      `json:"moved"`
	Promotions            uint64      `json:"promotions"`
	Hits                  uint64      `json:"hits"`
	UnpaidPromotions      uint64      `json:"unpaid_promotions"`
	BytesCopied           uint64      `json:"bytes_copied"`
	BytesCopiedRuleOff    uint64      `json:"bytes_copied_rule_off"`
	BytesCopiedWholeSlots uint64      `json:"bytes_copied_whole_slots"`
	FinalSizes            []FinalSize `json:"final_sizes"`
	Chains                []Chain     `json:"chains"`
	Sites                 []Site      `json:"sites"`
}

// A FinalSize counts the blocks that grew, and whose last size was above half of UpToBytes.
type FinalSize struct {
	UpToBytes uint64 `json:"up_to_bytes"`
	Blocks    uint64 `json:"blocks"`
}

// A Chain is a path through the size classes that blocks took as they grew.
type Chain struct {
	Sizes    []uint64 `json:"sizes_bytes"`
	Blocks   uint64   `json:"blocks"`
	Function string   `json:"function"` // the site that most often took the last step
}

// A Class describes the pressure on one size class.
type Class struct {
	Class            int      `json:"class"`
	SlotBytes        uint64   `json:"slot_bytes"`
	Allocs           uint64   `json:"allocs"`
	PeakSlots        uint64   `json:"peak_slots"`
	FinalSlots       uint64   `json:"final_slots"`
	Capacity         uint64   `json:"capacity"`
	WasteBytes       uint64   `json:"waste_bytes"`
	PeakWasteBytes   uint64   `json:"peak_waste_bytes"`
	FullestSlab      int      `json:"fullest_slab"`
	SlabPeakSlots    []uint64 `json:"slab_peak_slots"`
	SlabCapacity     uint64   `json:"slab_capacity"`
	CrossThreadFrees uint64   `json:"cross_thread_frees"`
}

// Exhaustion describes how near smalloc came to running out of slots.
type Exhaustion struct {
	SlabOverflows      uint64    `json:"slab_overflows"`
	ClassOverflows     uint64    `json:"class_overflows"`
	Failed             uint64    `json:"failed"`
	FirstSlabOverflow  *Incident `json:"first_slab_overflow,omitempty"`
	FirstClassOverflow *Incident `json:"first_class_overflow,omitempty"`
	FirstFailure       *Incident `json:"first_failure,omitempty"`
	// Each headroom is there if that kind of incident is not, and some slot was used.
	SlabHeadroom    *Headroom `json:"slab_headroom,omitempty"`
	ClassHeadroom   *Headroom `json:"class_headroom,omitempty"`
	FailureHeadroom *Headroom `json:"failure_headroom,omitempty"`
}

// An Incident is a request that did not get the slot it should have.
type Incident struct {
	Time       int64   `json:"time_us"`
	Position   uint64  `json:"position"` // the event's number or line
	Thread     uint32  `json:"thread"`
	ThreadName string  `json:"thread_name"`
	SizeBytes  uint64  `json:"size_bytes"`
	Class      int     `json:"class"` // the one it should have had
	Stack      []Frame `json:"stack"`
}

// Headroom says how many times this load fits, and in which class it would run out.
type Headroom struct {
	Times uint64 `json:"times"`
	Class int    `json:"class"`
}

// A Moment holds the highest values from its time until the next one's.
type Moment struct {
	Time             int64    `json:"time_us"`
	HeapBytes        uint64   `json:"heap_bytes"`
	ResidentBytes    uint64   `json:"resident_bytes"`
	RecordedRSSBytes uint64   `json:"recorded_rss_bytes"`
	Slots            []uint64 `json:"slots"` // in the order of Report.Classes
}
