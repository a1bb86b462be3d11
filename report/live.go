package report

import (
	"cmp"
	"io"
	"maps"
	"regexp"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/internal/symbols"
)

// Live follows a trace while it is being written, and describes the sum of its processes so far. Its
// memory follows the live blocks and the distinct stacks. Its methods may be called from any goroutine.
type Live struct {
	options Options

	mutex   sync.Mutex
	stream  *blocks.Stream
	catalog trace.Catalog // the tables that only grow, as far as the statistics refer to them
	command []string      // the first process's
	running map[trace.ProcessID]*heap.Stats
	ended   map[trace.StackID]heap.Usage // what those that have ended allocated
	time    int64
}

// NewLive takes the options that bear on names and call sites. It ignores the rest.
func NewLive(options Options) *Live {
	return &Live{options: options, running: map[trace.ProcessID]*heap.Stats{}, ended: map[trace.StackID]heap.Usage{}}
}

// Follow reads a trace until it ends. The reader should wait for more, as a pipe does.
func (l *Live) Follow(file io.Reader) error {
	reader, err := trace.NewReader(file)
	if err != nil {
		return err
	}
	defer reader.Close()
	for reader.Scan() {
		l.add(reader.Catalog(), reader.Events())
	}
	return reader.Err()
}

func (l *Live) add(c *trace.Catalog, events []trace.Event) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.stream == nil {
		l.stream = blocks.NewStream(c)
	}
	l.catalog = trace.Catalog{Origin: c.Origin, Modules: c.Modules, Locations: c.Locations, Stacks: c.Stacks, Symbols: c.Symbols, Cuts: c.Cuts, Warnings: c.Warnings}
	l.command, l.time = c.Processes[0].Command, max(l.time, events[len(events)-1].Time)
	for _, part := range l.stream.Divide(events) {
		p := l.running[part.Process]
		if p == nil {
			p = &heap.Stats{Interval: blocks.Interval(c.Origin.SampleInterval)}
			l.running[part.Process] = p
		}
		p.Add(part.Ops)
		if part.Last {
			addByStack(l.ended, p.Snapshot(), false)
			delete(l.running, part.Process)
		}
	}
}

func addByStack(sums map[trace.StackID]heap.Usage, snapshot *heap.Snapshot, isRunning bool) {
	for _, cell := range snapshot.Cells {
		cell.AtPeak = heap.Amount{}
		if !isRunning {
			cell.Live = heap.Amount{}
		}
		sum := sums[cell.Stack]
		sum.Add(cell.Usage)
		sums[cell.Stack] = sum
	}
}

// begin returns a report with its samples, one for each stack, and no names yet. The caller holds the mutex.
func (l *Live) begin() (*Report, *heap.Snapshot) {
	sums, sum := maps.Clone(l.ended), &heap.Snapshot{Totals: heap.Totals{End: l.time}}
	for _, p := range l.running {
		snapshot := p.Snapshot()
		addByStack(sums, snapshot, true)
		sum.PeakRSS += snapshot.RSS
	}
	for _, stack := range slices.Sorted(maps.Keys(sums)) {
		sum.Cells = append(sum.Cells, heap.Cell{Usage: sums[stack], Key: heap.Key{Stack: stack}})
		sum.Usage.Add(sums[stack])
	}
	outcome := &blocks.Outcome{Catalog: new(l.catalog)}
	for _, warning := range l.catalog.Warnings {
		outcome.Warnings = append(outcome.Warnings, warning.Text)
	}
	r := &Report{options: l.options, summed: true, isLive: true, outcome: outcome, samples: samplesOf(sum, nil, rounder{}), Process: Process{Command: l.command}}
	outcome.Warnings = append(r.samplingWarning(), outcome.Warnings...)
	return r, sum
}

// Report fills in the counts, what is live (as the Leaked fields), the sites by those two, the present
// RSS, and the stacks of a site if one is named. Follow waits meanwhile.
func (l *Live) Report(site string) *Report {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	r, sum := l.begin()
	if l.stream != nil {
		r.outcome.Sizes = l.stream.Sizes()
	}
	r.names = l.options.symbols(r.outcome)
	r.describeHeap(sum, cmp.Or(l.options.Top, 10))
	if site != "" {
		r.Stacks, _ = r.wholeStacks(regexp.MustCompile("^" + regexp.QuoteMeta(site) + "$"))
	}
	r.Warnings = r.outcome.Warnings
	return r
}

// WriteProfile writes a profile as a Go program's heap profile is: with its four sample types, of which
// alloc_objects and alloc_space never fall for any stack. Follow goes on while it is named and written.
func (l *Live) WriteProfile(w io.Writer, defaultType string) error {
	l.mutex.Lock()
	r, _ := l.begin()
	l.mutex.Unlock()
	// It looks for no wrappers, since finding one later would move counts from one stack to another.
	r.names = symbols.New(r.outcome.Catalog, l.options.symbolOptions())
	return r.WriteProfile(w, defaultType)
}
