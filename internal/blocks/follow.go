package blocks

import (
	"math"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/sizes"
)

// A Stream divides a trace that is still being written among its processes. With no first pass to go by, it
// takes a process to have ended when all its threads have. If another then appears, it starts afresh.
type Stream struct {
	divider divider
	batch   mixedBatch
	running map[trace.ProcessID]int // threads
	counted int                     // of the catalog's
}

// NewStream takes a reader's catalog.
func NewStream(catalog *trace.Catalog) *Stream {
	source := &Source{sums: true, filter: filter{to: math.MaxInt64}}
	return &Stream{divider: divider{source: source, catalog: catalog, wanted: source.Takes}, running: map[trace.ProcessID]int{}}
}

// Resolve takes the next events, and leaves it to the caller to say when a process has ended. The parts
// last until the next call.
func (s *Stream) Resolve(events []trace.Event) []Part {
	s.batch.ops, s.batch.parts = s.batch.ops[:0], s.batch.parts[:0]
	s.divider.divide(events, &s.batch)
	return s.batch.parts
}

// Forget drops what is kept of a process.
func (s *Stream) Forget(process trace.ProcessID) { *s.divider.follower(process) = follower{} }

// Divide is like Resolve, and marks the last part of each process.
func (s *Stream) Divide(events []trace.Event) []Part {
	d := &s.divider
	for ; s.counted < len(d.catalog.Threads); s.counted++ {
		s.running[d.catalog.Threads[s.counted].Process]++
	}
	s.Resolve(events)
	for i := range events {
		if events[i].Kind != trace.ThreadEnd {
			continue
		}
		process := d.catalog.Thread(events[i].Thread).Process
		s.running[process]--
		if f := d.follower(process); s.running[process] <= 0 && f.resolver != nil {
			d.end(process, &s.batch)
			f.ended = false
			delete(s.running, process)
		}
	}
	return s.batch.parts
}

// Sizes returns what each stack has asked for so far.
func (s *Stream) Sizes() sizes.ByStack { return s.divider.sizes }
