package replay

import (
	"io"

	"github.com/heaptape/heaptape/replay/internal/check"
)

// CheckOptions adjusts [Check].
type CheckOptions struct {
	// BlockSize and PageSize are for a/f traces, which name no sizes. Zero means 64 and 4,096.
	BlockSize, PageSize uint64

	DebugDirs []string // more places to look for debug information
	Sysroot   string   // where the recording machine's files are
}

// Check looks for faults in every process of a trace, in any format that [Run] takes.
// A trace with no calls, or a text file that is mostly something else, is an error.
func Check(file io.Reader, options CheckOptions) (*Verdict, error) {
	verdict, err := check.Trace(file, check.Options(options))
	return verdictOf(verdict), err
}

// A Verdict is what a check of a trace, or of an allocator, found.
type Verdict struct {
	OK         bool     `json:"ok"`          // no fault was found
	Calls      uint64   `json:"calls"`       // how many were checked
	Processes  int      `json:"processes"`   // how many were checked
	Complete   bool     `json:"complete"`    // the trace, or the allocator's run, reached its proper end
	Positions  string   `json:"positions"`   // what a position counts: "line" or "event"
	FaultCount uint64   `json:"fault_count"` // all faults, repeats included
	Faults     []Fault  `json:"faults"`      // the first 20 groups of each kind, in the order found
	Warnings   []string `json:"warnings"`    // what may have hidden a fault, or a name
}

// A Fault is a broken rule, and its repeats: those of the same kind between the same stacks or,
// with no stacks, at the same address.
type Fault struct {
	Kind      string   `json:"kind"`                // as "double-free"; docs/checking.md lists them
	Message   string   `json:"message"`             // the first one, in words
	Count     uint64   `json:"count"`               // the first one and its repeats
	PID       uint32   `json:"pid"`                 // the process of the first one
	At        Call     `json:"at"`                  // the call that broke the rule
	Earlier   *Call    `json:"earlier,omitempty"`   // the call that it conflicts with
	Allocated *Call    `json:"allocated,omitempty"` // where a freed block came from
	Repeats   []uint64 `json:"repeats"`             // the positions of the next few
}

// A Call is one event of a trace.
type Call struct {
	Position   uint64   `json:"position"`    // its line in a text file, or else its number; zero for the end
	Thread     uint32   `json:"thread"`      // the kernel's thread ID, or else the trace's own number
	ThreadName string   `json:"thread_name"` // empty if the trace has none
	Address    string   `json:"address"`     // in hex, which JSON numbers cannot hold exactly
	Stack      []string `json:"stack"`       // from the innermost
}
