package blocks

import (
	"cmp"
	"io"
	"math"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/readahead"
)

type filter struct {
	from, to int64
	threads  []bool // by ThreadID; nil for all
}

func (f *filter) admits(e *trace.Event) bool {
	return e.Time >= f.from && (f.threads == nil || int(e.Thread) < len(f.threads) && f.threads[e.Thread])
}

// A Source is a trace with one of its processes chosen, or all. It can be read any number of times.
type Source struct {
	file      io.ReadSeeker
	selection Selection
	filter    filter
	touches   touches
	interval  Interval
	lacks     trace.Lack
	marks     map[trace.ProcessID][]Op
	censuses  []trace.Census
	process   trace.ProcessID // with sums, the busiest
	sums      bool            // several are chosen
	events    []uint64        // by ProcessID; nil if they have not been counted
}

// Open chooses the process, which takes one quick pass if the trace can hold several.
func Open(file io.ReadSeeker, selection Selection) (*Source, error) {
	if err := selection.validate(); err != nil {
		return nil, err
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
	s.lacks = reader.Catalog().Origin.Lacks
	if format := reader.Catalog().Origin.Format; format != "heaptape" && format != "valgrind" && !selection.NamesProcess() && selection.Thread == "" {
		return s, nil
	}
	for reader.Skim(); reader.Scan(); {
	}
	if reader.Err() != nil {
		return nil, cmp.Or(s.firstDamage(), reader.Err())
	}
	processes := ranked(reader)
	s.interval = Interval(reader.Catalog().Origin.SampleInterval)
	s.touches = newTouches(reader.Catalog().Touches)
	s.marks, s.censuses = s.marksOf(reader.Catalog()), reader.Catalog().Censuses
	s.events = make([]uint64, len(processes)+1)
	for _, p := range processes {
		s.events[p.ID] = p.Events
	}
	err = s.chooseProcess(processes)
	if err == nil && selection.Thread != "" {
		s.filter.threads, err = s.chooseThreads(reader.Catalog(), selection.Thread)
	}
	return s, err
}

// firstDamage looks with checksums, so that the error names the cause and not what came of it.
func (s *Source) firstDamage() error {
	reader, err := s.reader()
	if err != nil {
		return err
	}
	defer reader.Close()
	for reader.Only(0); reader.Scan(); {
	}
	return reader.Err()
}

// Takes says whether a process was chosen.
func (s *Source) Takes(process trace.ProcessID) bool { return s.sums || process == s.process }

// Interval is zero unless the trace is sampled.
func (s *Source) Interval() Interval { return s.interval }

// HasTimes says whether the trace's format records them.
func (s *Source) HasTimes() bool { return s.lacks&trace.NoTimes == 0 }

// Sums says whether several were.
func (s *Source) Sums() bool { return s.sums }

func (s *Source) reader() (*trace.Reader, error) {
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return nil, err
	}
	return trace.NewReader(s.file)
}

const (
	batchOps     = 8192 // long enough to repay waking a goroutine
	spareBatches = 8
)

// Each passes one process's operations to use, a batch at a time, while it decodes the next on
// another core. It skips the other processes, and is not for a source that sums them.
// A batch stays as it is until use has returned from the next. Each stops if use returns an error.
func (s *Source) Each(use func(ops []Op) error) (*Outcome, error) {
	reader, err := s.reader()
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	reader.Only(s.process)
	r := new(resolver).reset(reader.Catalog(), s, s.process)

	spares := make([]*[]Op, spareBatches)
	for i := range spares {
		spares[i] = new(make([]Op, 0, batchOps+1024))
	}
	fill := func(batch *[]Op) (more bool) {
		r.ops, more = (*batch)[:0], true
		for len(r.ops) < batchOps && more {
			more = reader.Scan()
			r.resolve(reader.Events())
		}
		if !more {
			r.finish()
		}
		*batch = r.ops
		return more
	}
	err = readahead.Run(spares, fill, func(batch *[]Op) error { return use(*batch) })
	if err := cmp.Or(err, reader.Err()); err != nil {
		return nil, err
	}
	return s.outcome(reader, ranked(reader), r.Tally), nil
}
