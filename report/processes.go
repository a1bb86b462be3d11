package report

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report/internal/history"
)

// A ProcessUsage is the totals of one process. Each means what it does in [Summary].
type ProcessUsage struct {
	ID             uint32   `json:"id"`              // its number in the trace, for Options.Process
	PID            uint32   `json:"pid"`             // an exec starts another process with the same one
	Command        []string `json:"command"`         // its arguments, from the program's name
	Described      bool     `json:"described"`       // the rest of the report is about it
	Matches        bool     `json:"matches"`         // it has the pid, number or name that was asked for, if one was
	PeakBytes      uint64   `json:"peak_bytes"`      // the most that was live at once
	LeakedBytes    uint64   `json:"leaked_bytes"`    // live at its end
	LeakedBlocks   uint64   `json:"leaked_blocks"`   // likewise
	Allocs         uint64   `json:"allocs"`          // calls that returned a new block
	Reallocs       uint64   `json:"reallocs"`        // calls that resized one
	AllocatedBytes uint64   `json:"allocated_bytes"` // asked for in all

	// These are smalloc's, and nil for a process that was not analysed; see Options.AnalyseAll.
	BytesCopied *uint64 `json:"bytes_copied,omitempty"` // by reallocs that move
	Failed      *uint64 `json:"failed,omitempty"`       // requests that would be refused

	LostBytes *uint64 `json:"lost_bytes,omitempty"` // directly and indirectly; nil if it was not scanned
	// GrowthBytesPerHour is nil if the process was not analysed, or ran too briefly to tell.
	GrowthBytesPerHour *uint64 `json:"growth_bytes_per_hour,omitempty"`

	history  *history.History
	hasEnded bool
}

// String names the process for a person.
func (p ProcessUsage) String() string {
	return fmt.Sprintf("%s (pid %d)", cmp.Or(blocks.Program(p.Command), "the process"), p.PID)
}

// describeProcesses takes the entries that the analyses have begun.
func (r *Report) describeProcesses(begun map[trace.ProcessID]*ProcessUsage) {
	r.Process, r.OtherProcesses, r.Processes = processOf(r.outcome.Process), []Process{}, []ProcessUsage{}
	for _, other := range r.outcome.Others {
		r.OtherProcesses = append(r.OtherProcesses, processOf(other))
	}
	for _, p := range slices.SortedStableFunc(slices.Values(r.outcome.Processes), blocks.ByPeak) {
		entry := *cmp.Or(begun[p.ID], &ProcessUsage{})
		entry.ID, entry.PID, entry.Command = uint32(p.ID), p.PID, append([]string{}, p.Command...)
		entry.Described, entry.Matches = r.summed || p.ID == r.outcome.Process.ID, r.options.selection().Matches(p)
		entry.PeakBytes, entry.LeakedBytes, entry.LeakedBlocks = p.Peak, p.Live, p.LiveBlocks
		entry.hasEnded = p.Ending != trace.Unknown && r.options.To == 0
		entry.Allocs, entry.Reallocs, entry.AllocatedBytes = p.Allocs, p.Reallocs, p.AllocatedBytes
		r.Processes = append(r.Processes, entry)
		if r.summed {
			r.Process.Events += p.Events
		}
	}
}

var endings = map[trace.Ending]string{trace.Exited: "exit", trace.Signaled: "signal", trace.Replaced: "exec"}

func processOf(p blocks.Process) Process {
	return Process{p.PID, append([]string{}, p.Command...), p.Events, cmp.Or(endings[p.Ending], "unknown"), p.Status}
}

// processFinding leads to the largest process, unless the report is on that one or the user chose another.
func (r *Report) processFinding() string {
	if len(r.Processes) < 2 || r.Processes[0].Described && !r.summed {
		return ""
	}
	largest := r.Processes[0]
	lead := fmt.Sprintf("The largest of the %s is %v, whose heap peaks at %s; `--process %d` reports on it.",
		units.Plural(len(r.Processes), "process"), largest, units.Bytes(largest.PeakBytes), largest.ID)
	if r.summed {
		return lead + " What follows is the sum of all, each at its own peak."
	} else if r.options.selection().NamesProcess() {
		return ""
	}
	described := r.Processes[slices.IndexFunc(r.Processes, func(p ProcessUsage) bool { return p.Described })]
	return fmt.Sprintf("%s What follows is on %v, which makes the most calls.", lead, described)
}

// A ProcessGroup is some processes that ran the same program, and came to about the same size.
type ProcessGroup struct {
	Largest     ProcessUsage // the one with the highest peak
	Count       int          // of processes
	LeakedBytes uint64       // by all of them
	Allocs      uint64       // likewise
}

// ProcessGroups returns Processes with like ones together, from the highest peak. The one that the
// report describes stays by itself.
func (r *Report) ProcessGroups() (groups []ProcessGroup) {
	const likeWithin, allAlikeUnder = 4, 256 << 10
	latest := map[string]int{} // each program's group with the lowest peak so far
	for _, p := range r.Processes {
		program, alone := blocks.Program(p.Command), p.Described && !r.summed
		i, found := latest[program]
		if alone || !found || groups[i].Largest.PeakBytes > max(likeWithin*p.PeakBytes, allAlikeUnder) {
			i, groups = len(groups), append(groups, ProcessGroup{Largest: p})
		}
		if !alone {
			latest[program] = i
		}
		groups[i].Count++
		groups[i].LeakedBytes += p.LeakedBytes
		groups[i].Allocs += p.Allocs
	}
	return groups
}
