package check

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

// A Verdict is what a check found. Package replay explains its fields, and those of Fault and Call.
type Verdict struct {
	Calls      uint64
	Processes  int
	Complete   bool
	Text       bool // positions are lines
	FaultCount uint64
	Faults     []Fault
	Warnings   []string
}

// A Fault is a broken rule, and its repeats.
type Fault struct {
	Kind, Message      string
	Count              uint64
	PID                uint32
	At                 Call
	Earlier, Allocated *Call
	Repeats            []uint64
}

// A Call is one event of a trace, with its thread and its stack named.
type Call struct {
	Position   uint64
	Thread     uint32
	ThreadName string
	Address    string
	Stack      []string
}

// FaultCount returns how many faults have been found so far.
func (c *Checker) FaultCount() uint64 { return c.total }

// Describe puts the faults into words. The warnings are about names that could not be found.
func (l *faultLog) Describe(catalog *trace.Catalog, options symbols.Options) (faults []Fault, warnings []string) {
	names := symbols.New(catalog, options)
	describe := func(c call) *Call {
		if c.thread == 0 {
			return nil
		}
		described := &Call{
			Position: c.position, Thread: blocks.TID(catalog, c.thread), ThreadName: catalog.Thread(c.thread).Name,
			Address: fmt.Sprintf("%#x", c.addr), Stack: []string{},
		}
		for _, f := range names.Stack(c.stack) {
			if f.File != "" {
				f.Function += fmt.Sprintf(" (%s:%d)", filepath.Base(f.File), f.Line)
			}
			described.Stack = append(described.Stack, f.Function)
		}
		return described
	}
	block := func(c call) string { return fmt.Sprintf("the %s-byte block at %#x", units.Count(c.size), c.addr) }
	faults = []Fault{}
	for _, f := range l.groups {
		words := strings.NewReplacer("ADDR", fmt.Sprintf("%#x", f.at.addr),
			"BLOCK", block(f.at), "OTHER", block(f.earlier), "FIGURE", units.Count(f.figure))
		faults = append(faults, Fault{
			Kind: faultTexts[f.kind].kind, Message: words.Replace(faultTexts[f.kind].message), Count: f.count,
			PID: catalog.Process(catalog.Thread(f.at.thread).Process).PID,
			At:  *describe(f.at), Earlier: describe(f.earlier), Allocated: describe(f.allocated), Repeats: f.repeats,
		})
	}
	return faults, names.Warnings()
}
