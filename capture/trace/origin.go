package trace

import (
	"fmt"
	"strings"
)

// Origin says where a trace came from.
type Origin struct {
	Format  string // "heaptape", or the format that it was converted from
	Lacks   Lack   // what that format does not record
	Started int64  // when the recording began, in microseconds since 1970, or zero
	// SampleInterval is the mean number of bytes between samples, or zero if the trace has every call.
	// It must be set before a [Writer] is made.
	SampleInterval uint64
}

// Unsampled is, in a sampled trace, a realloc's old or new address if that block is not in the sample.
const Unsampled = 1

// version returns the lowest that can hold a trace. A reader of version 1 would take a sample for the whole.
func (o Origin) version() byte {
	if o.SampleInterval != 0 {
		return sampledVersion
	}
	return firstVersion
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

// warnings tells the user what the trace lacks.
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
