package blocks

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/readahead"
	"github.com/heaptape/heaptape/internal/units"
)

// A Selection picks the part of a trace to look at. The zero value is the whole of the process
// with the most events.
type Selection struct {
	PID      uint32
	From, To time.Duration // blocks allocated from From, followed until To; a zero To is the end
	Thread   string        // blocks allocated by the threads with this ID or name
}

type filter struct {
	from, to int64
	threads  []bool // by ThreadID; nil for all
}

func (f *filter) admits(e *trace.Event) bool {
	return e.Time >= f.from && (f.threads == nil || int(e.Thread) < len(f.threads) && f.threads[e.Thread])
}

// A Source is a trace with one of its processes chosen. It can be read any number of times.
type Source struct {
	file      io.ReadSeeker
	process   trace.ProcessID
	filter    filter
	selection Selection
}

// Open chooses the process, which takes one quick pass if the trace can hold several.
func Open(file io.ReadSeeker, selection Selection) (*Source, error) {
	if selection.From < 0 || selection.To < 0 || selection.To != 0 && selection.To < selection.From {
		return nil, fmt.Errorf("no time lies from %v to %v", selection.From, selection.To)
	}
	s := &Source{file: file, process: 1, selection: selection, filter: filter{from: selection.From.Microseconds(), to: math.MaxInt64}}
	if selection.To != 0 {
		s.filter.to = selection.To.Microseconds()
	}
	reader, err := s.reader()
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	if format := reader.Catalog().Origin.Format; format != "heaptape" && format != "valgrind" && selection.PID == 0 && selection.Thread == "" {
		return s, nil
	}
	for reader.Only(0); reader.Scan(); {
	}
	if reader.Err() != nil {
		return nil, reader.Err()
	}
	processes := ranked(reader)
	i := slices.IndexFunc(processes, func(p Process) bool { return selection.PID == 0 || p.PID == selection.PID })
	if i >= 0 {
		s.process = processes[i].ID
	} else if selection.PID != 0 {
		return nil, fmt.Errorf("no process has pid %d; the trace has %s", selection.PID, cmp.Or(describe(processes), "none"))
	}
	if selection.Thread != "" {
		s.filter.threads, err = chooseThreads(reader.Catalog(), s.process, selection.Thread)
	}
	return s, err
}

func (s *Source) reader() (*trace.Reader, error) {
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return nil, err
	}
	return trace.NewReader(s.file)
}

func chooseThreads(catalog *trace.Catalog, process trace.ProcessID, wanted string) ([]bool, error) {
	chosen := make([]bool, len(catalog.Threads)+1)
	var others []string
	for i, thread := range catalog.Threads {
		if thread.Process == process {
			chosen[i+1] = thread.Name == wanted || strconv.Itoa(int(TID(catalog, trace.ThreadID(i+1)))) == wanted
			others = append(others, strings.TrimSpace(fmt.Sprint(TID(catalog, trace.ThreadID(i+1)), " ", thread.Name)))
		}
	}
	if !slices.Contains(chosen, true) {
		return nil, fmt.Errorf("no thread has the ID or name %q; the process has %s", wanted, firstFew(others))
	}
	return chosen, nil
}

// TID returns the number that users know a thread by: the kernel's, or else the trace's own.
func TID(catalog *trace.Catalog, id trace.ThreadID) uint32 {
	return cmp.Or(catalog.Thread(id).TID, uint32(id))
}

// A Process is an entry of the catalog, with its number of events.
type Process struct {
	trace.Process
	ID     trace.ProcessID
	Events uint64
}

func ranked(reader *trace.Reader) []Process {
	var all []Process
	for i, entry := range reader.Catalog().Processes {
		id := trace.ProcessID(i + 1)
		all = append(all, Process{entry, id, reader.Count(id)})
	}
	slices.SortStableFunc(all, func(a, b Process) int { return cmp.Compare(b.Events, a.Events) })
	return all
}

func describe(processes []Process) string {
	var names []string
	for _, p := range processes {
		name := ""
		if len(p.Command) > 0 {
			name = " " + p.Command[0][strings.LastIndexByte(p.Command[0], '/')+1:]
		}
		names = append(names, fmt.Sprintf("%d%s (%s)", p.PID, name, units.Plural(p.Events, "event")))
	}
	return firstFew(names)
}

func firstFew(names []string) string {
	if len(names) > 6 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:5], ", "), len(names)-5)
	}
	return strings.Join(names, ", ")
}

// An Outcome is what a pass over a Source learnt besides the operations.
type Outcome struct {
	Tally
	Catalog  *trace.Catalog
	Process  Process   // zero if the trace has none
	Others   []Process // busiest first
	Complete bool
	Text     bool // positions are lines
	Warnings []string
}

// Each passes the operations to use, a batch at a time, while it decodes the next on another core.
// A batch stays as it is until use has returned from the next. Each stops if use returns an error.
func (s *Source) Each(use func(ops []Op) error) (*Outcome, error) {
	reader, err := s.reader()
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	reader.Only(s.process)
	r := &resolver{catalog: reader.Catalog(), namesakes: map[string]trace.ThreadID{},
		filter: s.filter, resizing: map[resizing]ID{}, blocks: make([]block, 1)}

	const batchOps = 8192 // long enough to repay waking a goroutine
	spares := make([]*[]Op, 8)
	for i := range spares {
		spares[i] = new(make([]Op, 0, batchOps+1024))
	}
	fill := func(batch *[]Op) (more bool) {
		r.ops, more = (*batch)[:0], true
		for len(r.ops) < batchOps && more {
			more = reader.Scan()
			r.resolve(reader.Events())
		}
		*batch = r.ops
		return more
	}
	err = readahead.Run(spares, fill, func(batch *[]Op) error { return use(*batch) })
	if err := cmp.Or(err, reader.Err()); err != nil {
		return nil, err
	}
	return s.outcome(reader, r.Tally), nil
}

// narrowing reminds the reader that the figures are not the whole process's.
func (s *Source) narrowing(catalog *trace.Catalog) (warnings []string) {
	var parts []string
	if s.selection.Thread != "" {
		parts = append(parts, "by thread "+s.selection.Thread)
	}
	if s.selection.From != 0 {
		parts = append(parts, fmt.Sprint("from ", s.selection.From))
	}
	if s.selection.To != 0 {
		parts = append(parts, fmt.Sprintf("until %v, which counts as the end", s.selection.To))
	}
	if len(parts) > 0 {
		warnings = append(warnings, "these are only the blocks allocated "+strings.Join(parts, " "))
	}
	if s.selection.From+s.selection.To != 0 && catalog.Origin.Lacks&trace.NoTimes != 0 {
		warnings = append(warnings, "this trace has no times, so all its calls count as at time 0")
	}
	return warnings
}

func (s *Source) outcome(reader *trace.Reader, tally Tally) *Outcome {
	o := &Outcome{Tally: tally, Catalog: reader.Catalog(), Complete: reader.Complete(), Warnings: reader.Warnings()}
	lines, _ := reader.Lines()
	o.Text = lines > 0
	for _, p := range ranked(reader) {
		if p.ID == s.process {
			o.Process = p
		} else {
			o.Others = append(o.Others, p)
		}
	}
	o.Warnings = append(o.Warnings, s.narrowing(o.Catalog)...)
	warn := func(n uint64, noun, text string) {
		if n > 0 {
			o.Warnings = append(o.Warnings, fmt.Sprintf(text, units.Plural(n, noun)))
		}
	}
	warn(uint64(len(o.Others)), "other process", fmt.Sprintf("this is pid %d alone; --pid picks from the %%s in the trace: %s",
		o.Process.PID, strings.ReplaceAll(describe(o.Others), "%", "%%")))
	warn(tally.Inherited, "block", "%s from before a fork or the recording window were freed or reallocated; "+
		"the figures leave out what was allocated before, so record from the start for the whole heap")
	warn(tally.Forgotten, "block", "%s were live when recording paused, and are left out after it resumed")
	warn(tally.Unknown, "pointer", "%s that no recorded call returned were freed or reallocated; `heaptape check` shows where")
	warn(tally.Replaced, "address", "%s were returned while still live, so frees are missing; `heaptape check` shows where")
	return o
}
