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
// is not one. It covers every process that matches the options.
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
	matching := map[trace.ProcessID]bool{}
	for _, p := range r.Processes {
		matching[trace.ProcessID(p.ID)] = p.Matches
	}
	forAll := r.options.PID == 0 && slices.Contains([]string{"", blocks.All, blocks.Largest}, r.options.Process)
	for _, warning := range catalog.Warnings {
		if stoppedAtSize.MatchString(warning.Text) {
			add("recording stopped at --max-size")
		} else if m := notRecorded.FindStringSubmatch(warning.Text); m != nil && (forAll || r.endsInUnrecordedExec()) {
			add(m[1] + " was not recorded")
		} else if m := ownAllocator.FindStringSubmatch(warning.Text); m != nil && len(catalog.Omissions) == 0 {
			add(m[1] + " makes calls that the recording could not see") // older traces do not say in which process
		}
	}
	for _, omission := range catalog.Omissions {
		if matching[omission.Process] || omission.Process == 0 {
			add(programOf(catalog, omission.Process) + " makes calls that the recording could not see")
		}
	}
	return found
}

func programOf(catalog *trace.Catalog, id trace.ProcessID) string {
	if id == 0 || len(catalog.Process(id).Command) == 0 {
		return "the program"
	}
	return blocks.Program(catalog.Process(id).Command)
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
