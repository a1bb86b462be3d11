package replay

// A Result compares allocators on one trace.
type Result struct {
	Allocators []Timing `json:"allocators"` // in the order in which they were asked for
	Threads    int      `json:"threads"`    // the recorded threads that made calls
	PeakBytes  uint64   `json:"peak_bytes"` // the most requested bytes that were live at once
	Warnings   []string `json:"warnings"`   // doubts about the trace or the figures

	// Calibration is nil if the process was too brief to measure or the trace is another tool's, with
	// another Options.Touch than "pages", and at a recorded pace unless its allocator was asked for.
	Calibration *Calibration `json:"calibration,omitempty"`
	// Recommended is there with Options.Sweep. The first of Allocators is then the one in use today.
	Recommended *Recommendation `json:"recommended,omitempty"`
}

// A Recommendation says which of a sweep's allocators to use.
type Recommendation struct {
	Name        string   `json:"name"`        // as in [Allocator]; today's if nothing is worth changing
	Environment []string `json:"environment"` // the variables to set, as NAME=VALUE
	Reason      string   `json:"reason"`      // the advice and why, in sentences
}

// A Calibration holds a replay against the recording, under the allocator that the program used.
type Calibration struct {
	Allocator     string `json:"allocator"`      // as in [Allocator]
	RecordedBytes uint64 `json:"recorded_bytes"` // the most that the real heap had resident
	ReplayedBytes uint64 `json:"replayed_bytes"` // the replay's peak RSS
}

// A Timing is one allocator's figures: medians over the runs, with the runner's own memory and
// page faults taken out. If Error is set, there are no others.
type Timing struct {
	Name    string `json:"name"`              // as in [Allocator]
	Library string `json:"library,omitempty"` // the file that the calls were seen to reach
	Error   string `json:"error,omitempty"`   // why it could not be run, or how it crashed
	// Environment holds the variables that gave it the settings in its name, as NAME=VALUE.
	Environment []string `json:"environment,omitempty"`

	Ops            uint64  `json:"ops"`               // calls in each run
	Runs           int     `json:"runs"`              // timed runs
	NsPerOp        float64 `json:"ns_per_op"`         // WallNs over Ops; at a recorded pace, a call's mean time
	NsPerOpMin     float64 `json:"ns_per_op_min"`     // the same for the fastest run
	NsPerOpMax     float64 `json:"ns_per_op_max"`     // and for the slowest
	HarnessNsPerOp float64 `json:"harness_ns_per_op"` // the part of NsPerOp that an idle allocator takes too
	WallNs         uint64  `json:"wall_ns"`           // a run's time, with touching and page faults
	// Verdict is "fastest", "tie" (with the fastest, within the noise) or "slower". It is empty
	// with one allocator, one run, or a recorded pace, and for one that refused a request.
	Verdict string `json:"verdict,omitempty"`

	PeakRSSBytes   uint64            `json:"peak_rss_bytes"`     // resident memory at its highest
	MeanRSSBytes   uint64            `json:"mean_rss_bytes"`     // on average over the recorded time
	FinalRSSBytes  uint64            `json:"final_rss_bytes"`    // and after the last
	PageTableBytes uint64            `json:"page_table_bytes"`   // the kernel's page tables at their largest
	PageFaults     uint64            `json:"page_faults"`        // minor and major
	Failed         uint64            `json:"failed"`             // requests that the allocator refused
	Counters       map[string]uint64 `json:"counters,omitempty"` // the allocator's own, at the end

	Table     *Table     `json:"table,omitempty"`     // the allocator's own, at the end, if it keeps one
	Breakdown *Breakdown `json:"breakdown,omitempty"` // with Options.Breakdown, for one in Go that refused nothing

	Latency map[string]Latency `json:"latency,omitempty"` // by call, and "clock" for no call at all
	Late    *Latency           `json:"late,omitempty"`    // how far behind the recorded pace it ran

	Verified *Verdict `json:"verified,omitempty"` // with Options.Verify; may be there with an Error too
}

// A Table holds statistics that an allocator keeps by size.
type Table struct {
	Columns []string   `json:"columns"` // their names; the first is the size
	Rows    [][]uint64 `json:"rows"`    // one for each size, with a value for each column
}

// A Breakdown says what an allocator had set space aside for, when the requested bytes peaked.
// Pages that were never written are not resident, so the sum can be above the peak RSS.
type Breakdown struct {
	RequestedBytes uint64 `json:"requested_bytes"` // what the program asked for
	RoundingBytes  uint64 `json:"rounding_bytes"`  // the rest of the blocks in use
	MetadataBytes  uint64 `json:"metadata_bytes"`  // headers, lists and maps
	FreeHeldBytes  uint64 `json:"free_held_bytes"` // free, and not given back to the system
}

// Latency is a distribution of times, in nanoseconds.
type Latency struct {
	Count uint64 `json:"count"`   // how many were measured
	P50   int64  `json:"p50_ns"`  // the median
	P99   int64  `json:"p99_ns"`  // the 99th percentile
	P999  int64  `json:"p999_ns"` // the 99.9th
	Max   int64  `json:"max_ns"`  // the longest
}
