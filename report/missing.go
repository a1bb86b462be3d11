package report

import (
	"regexp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
)

// The recorder's warnings are stored in traces, so these words never change.
var (
	stoppedAtSize = regexp.MustCompile(`^recording ended before the program did, as the trace reached its size limit`)
	notRecorded   = regexp.MustCompile(`^(.*) was not recorded: it `)
	ownAllocator  = regexp.MustCompile(`^(.*) (is a Go program, whose|has .* linked in, and calls|keeps objects of up to)`)
)

// missing lists the calls that the trace lacks against the user's will; a window that was asked for
// is not one. Unless one process was chosen by the user, it covers them all.
func (r *Report) missing() []string {
	found, catalog := []string{}, r.outcome.Catalog
	add := func(text string) {
		if !slices.Contains(found, text) {
			found = append(found, text)
		}
	}
	if !r.outcome.Complete {
		add("the trace is incomplete")
	}
	forOne := r.options.selection().NamesProcess() && !r.summed && len(r.outcome.Others) > 0
	for _, warning := range catalog.Warnings {
		if stoppedAtSize.MatchString(warning.Text) {
			add("recording stopped at --max-size")
		} else if m := notRecorded.FindStringSubmatch(warning.Text); m != nil && (!forOne || r.endsInUnrecordedExec()) {
			add(m[1] + " was not recorded")
		} else if m := ownAllocator.FindStringSubmatch(warning.Text); m != nil && len(catalog.Omissions) == 0 {
			add(m[1] + " makes calls that the recording could not see") // older traces do not say in which process
		}
	}
	for _, omission := range catalog.Omissions {
		if !forOne || omission.Process == r.outcome.Process.ID {
			add(blocks.Program(catalog.Process(omission.Process).Command) + " makes calls that the recording could not see")
		}
	}
	return found
}

// endsInUnrecordedExec says whether the last program seen with the process's pid ran another.
func (r *Report) endsInUnrecordedExec() bool {
	for _, p := range slices.Backward(r.outcome.Catalog.Processes) {
		if p.PID == r.outcome.Process.PID {
			return p.Ending == trace.Replaced
		}
	}
	return false
}
