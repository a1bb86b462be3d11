package blocks

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/units"
)

// A Selection picks the part of a trace to look at. The zero value is the whole of the process
// with the most events. Where several processes have the pid or the name, it takes the largest.
type Selection struct {
	PID      uint32
	Process  string        // a number in the trace, a program's name, All or Largest
	From, To time.Duration // blocks allocated from From, followed until To; a zero To is the end
	Thread   string        // blocks allocated by the threads with this ID or name
}

// These are the words that [Selection.Process] takes besides numbers and names.
const (
	All     = "all"
	Largest = "largest" // by its heap's peak
)

// NamesProcess says whether the choice of process is the user's.
func (s Selection) NamesProcess() bool { return s.PID != 0 || s.Process != "" }

func (s Selection) validate() error {
	if s.From < 0 || s.To < 0 || s.To != 0 && s.To < s.From {
		return fmt.Errorf("no time lies from %v to %v", s.From, s.To)
	} else if s.PID != 0 && s.Process != "" {
		return errors.New("choose a process by its pid, or by its number or name, but not both")
	}
	return nil
}

// Matches says whether a process is among those that the selection picks from.
func (s Selection) Matches(p Process) bool {
	if s.PID != 0 {
		return p.PID == s.PID
	} else if number, err := strconv.ParseUint(s.Process, 10, 64); err == nil {
		return uint64(p.ID) == number
	}
	return s.Process == "" || s.Process == All || s.Process == Largest ||
		len(p.Command) > 0 && (s.Process == p.Command[0] || s.Process == Program(p.Command))
}

const afterTitlesName = ": "

// IsTitle says whether a server has written over its first argument, as with "nginx: worker process".
func IsTitle(argument string) bool { return strings.Contains(argument, afterTitlesName) }

// Program returns the name that a process goes by, or that its title starts with.
func Program(command []string) string {
	if len(command) == 0 || command[0] == "" {
		return ""
	}
	name, _, _ := strings.Cut(command[0], afterTitlesName)
	return filepath.Base(name)
}

// A Process is an entry of the catalog, with its number of events.
type Process struct {
	trace.Process
	ID     trace.ProcessID
	Events uint64
	Totals // only after [Source.Whole]
}

// ByPeak orders processes from the largest.
func ByPeak(a, b Process) int { return cmp.Compare(b.Peak, a.Peak) }

// ranked lists the processes that a reader has passed, from the busiest.
func ranked(reader *trace.Reader) []Process {
	var all []Process
	for i, entry := range reader.Catalog().Processes {
		id := trace.ProcessID(i + 1)
		all = append(all, Process{Process: entry, ID: id, Events: reader.Count(id)})
	}
	slices.SortStableFunc(all, func(a, b Process) int { return cmp.Compare(b.Events, a.Events) })
	return all
}

// chooseProcess takes the trace's processes from the busiest. It makes a pass if it must know their peaks.
func (s *Source) chooseProcess(processes []Process) error {
	isOther := func(p Process) bool { return !s.selection.Matches(p) }
	matching := slices.DeleteFunc(slices.Clone(processes), isOther)
	present := func() string { return cmp.Or(describe(processes), "none") }
	switch {
	case len(matching) == 0 && s.selection.PID != 0:
		return fmt.Errorf("no process has pid %d; the trace has %s", s.selection.PID, present())
	case len(matching) == 0 && s.selection.Process != "" && s.selection.Process != All && s.selection.Process != Largest:
		return fmt.Errorf("no process has the number or name %q; the trace has %s", s.selection.Process, present())
	case len(matching) == 0:
		return nil
	case len(matching) > 1 && s.selection.Process == All:
		s.sums = true
	case len(matching) > 1 && s.selection.NamesProcess():
		outcome, err := s.Overview()
		if err != nil {
			return err
		}
		matching = slices.DeleteFunc(outcome.Processes, isOther)
		slices.SortStableFunc(matching, ByPeak)
	}
	s.process = matching[0].ID
	return nil
}

// chooseThreads marks the threads of every process that have an ID or a name. One must be in a
// process that was chosen.
func (s *Source) chooseThreads(catalog *trace.Catalog, wanted string) ([]bool, error) {
	chosen, found := make([]bool, len(catalog.Threads)+1), false
	var others []string
	for i, thread := range catalog.Threads {
		tid := strconv.Itoa(int(TID(catalog, trace.ThreadID(i+1))))
		chosen[i+1] = thread.Name == wanted || tid == wanted
		if s.Takes(thread.Process) {
			found = found || chosen[i+1]
			others = append(others, strings.TrimSpace(tid+" "+thread.Name))
		}
	}
	if !found {
		return nil, fmt.Errorf("no thread has the ID or name %q; the process has %s", wanted, firstFew(others))
	}
	return chosen, nil
}

// TID returns the number that users know a thread by: the kernel's, or else the trace's own.
func TID(catalog *trace.Catalog, id trace.ThreadID) uint32 {
	return cmp.Or(catalog.Thread(id).TID, uint32(id))
}

func describe(processes []Process) string {
	var names []string
	for _, p := range processes {
		name := strings.TrimSpace(fmt.Sprint(p.ID, " ", Program(p.Command)))
		names = append(names, fmt.Sprintf("%s (pid %d, %s)", name, p.PID, units.Plural(p.Events, "event")))
	}
	return firstFew(names)
}

func firstFew(names []string) string {
	if len(names) > 6 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:5], ", "), len(names)-5)
	}
	return strings.Join(names, ", ")
}
