// Package explored holds a report's stacks in the shape that the HTML page wants. That shape changes
// with the page, so it is kept out of the report package's API.
package explored

// The report package sets these three. It imports this one, so its types cannot be named here.
var (
	// Prepare takes a *report.Options. A report that is built with them keeps spans and lifetimes, which takes more memory.
	Prepare func(options any)
	// Of takes a *report.Report. It keeps the heaviest stacks up to a number, and a quarter as many sites.
	Of func(report any, mostStacks int) *Report
	// OfBoth names the frames of two reports as report.Diff does, so that their stacks can be matched.
	OfBoth func(before, after any, mostStacks int) [2]*Report
)

// A Report holds a report's stacks, for a viewer to sum in its own ways. Its parts refer to each other by index.
type Report struct {
	Measures []string `json:"measures"` // a profile's sample types, and "calls"
	Places   []Place  `json:"places"`   // on the stacks
	// Nodes holds pairs: a node's caller, or -1, and its place. A stack is known by its innermost node.
	Nodes  [][2]int `json:"nodes"`
	Stacks []Stack  `json:"stacks"` // whose values add up to the report's totals
	Sites  []Site   `json:"sites"`  // of those

	Start     int64 `json:"start_us"` // of the first span
	SpanWidth int64 `json:"span_us"`  // of each
	Spans     int   `json:"spans"`    // zero for a sum of processes, and for a trace with no times
}

// A Place is a frame as a viewer shows it.
type Place struct {
	Function   string `json:"function"`
	File       string `json:"file,omitempty"`
	Line       int    `json:"line,omitempty"`
	Module     string `json:"module,omitempty"`
	Language   string `json:"language"`   // a guess
	Incidental bool   `json:"incidental"` // it is plumbing, or what runs the program's threads and tasks
}

// A Stack is one stack, or all the lighter ones of a site.
type Stack struct {
	Node   int      `json:"node"`   // its innermost
	Site   int      `json:"site"`   // its call site
	Values []uint64 `json:"values"` // for each of the Measures
	// Changes has four numbers for each span in which it was active: the span, how many more bytes it then held,
	// its calls, and the bytes that it allocated.
	Changes []int64 `json:"changes"`
}

// A Site holds what is not kept for each stack.
type Site struct {
	Place        int              `json:"place"`           // in its heaviest stack
	Sizes        map[uint8]uint64 `json:"sizes"`           // allocating calls, by the log2 of the power of two that holds the size
	Lifetimes    Lifetimes        `json:"lifetimes"`       // of its freed blocks
	BytesPerHour uint64           `json:"bytes_per_hour"`  // if it grows
	HeldBy       any              `json:"held_by"`         // a *report.Path, if that is known
	Under        string           `json:"under,omitempty"` // if it has no name: its nearest caller with one
}

// Lifetimes counts freed blocks by how long they lived: under 10 µs, under 100 µs, and so on to 100 s or more.
// A realloc does not start a block's life again.
type Lifetimes [9]uint64
