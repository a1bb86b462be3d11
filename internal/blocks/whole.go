package blocks

import (
	"cmp"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/readahead"
	"github.com/heaptape/heaptape/internal/sizes"
)

// Totals are the few figures that are kept of every process, whichever was chosen.
type Totals struct {
	Allocs, Reallocs uint64
	AllocatedBytes   uint64 // a realloc counts by how much it grew
	Live, LiveBlocks uint64
	Peak             uint64
	Calls, PeakAt    uint64 // operations on blocks: in all, and until the peak is first reached

	estimates estimates
}

// add has no branch on the kind of call, which no processor could predict.
func (t *Totals) add(ops []Op) {
	var counts [Forget + 1]uint64
	calls, live, allocated := t.Calls, t.Live, t.AllocatedBytes
	for i := range ops {
		op := &ops[i]
		if op.Kind > Forget {
			continue
		}
		counts[op.Kind]++
		gain := op.Size - op.OldSize
		calls, live, allocated = calls+1, live+gain, allocated+uint64(max(int64(gain), 0))
		if live > t.Peak {
			t.Peak, t.PeakAt = live, calls
		}
	}
	t.Calls, t.Live, t.AllocatedBytes = calls, live, allocated
	t.Allocs += counts[Alloc]
	t.Reallocs += counts[Adopt] + counts[Realloc]
	t.LiveBlocks += counts[Alloc] + counts[Adopt] - counts[Free] - counts[Forget]
}

// A Part is the next operations of one process. Each process numbers its own blocks.
type Part struct {
	Process trace.ProcessID
	Ops     []Op
	Last    bool // the process has no more
}

type mixedBatch struct {
	ops   []Op
	parts []Part
}

// Overview makes a pass for what [Source.Whole] learns alone.
func (s *Source) Overview() (*Outcome, error) {
	return s.Whole(func(trace.ProcessID) bool { return false }, func(Part) error { return nil })
}

// Whole follows every process at once, so that its outcome has all their totals, and the sizes
// that each stack asks for. It passes to use the operations of those that are wanted; wanted is
// called on another goroutine.
func (s *Source) Whole(wanted func(trace.ProcessID) bool, use func(Part) error) (*Outcome, error) {
	reader, err := s.reader()
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	d := &divider{source: s, catalog: reader.Catalog(), wanted: wanted}

	spares := make([]*mixedBatch, spareBatches)
	for i := range spares {
		spares[i] = &mixedBatch{ops: make([]Op, 0, batchOps+1024)}
	}
	fill := func(batch *mixedBatch) (more bool) {
		clear(batch.ops) // which brings it into this core's cache faster than writing it op by op would
		batch.ops, batch.parts, more = batch.ops[:0], batch.parts[:0], true
		for len(batch.ops) < batchOps && len(batch.parts) < batchOps && more {
			more = reader.Scan()
			d.divide(reader.Events(), batch)
		}
		if !more {
			d.endAll(batch)
		}
		return more
	}
	err = readahead.Run(spares, fill, func(batch *mixedBatch) error {
		for _, part := range batch.parts {
			if err := use(part); err != nil {
				return err
			}
		}
		return nil
	})
	if err := cmp.Or(err, reader.Err()); err != nil {
		return nil, err
	}
	processes := ranked(reader)
	for i := range processes {
		processes[i].Totals = d.follower(processes[i].ID).Totals
	}
	outcome := s.outcome(reader, processes, d.tally)
	outcome.Sizes = d.sizes
	return outcome, nil
}

// extend gives a process the operations from an index to the end.
func (b *mixedBatch) extend(process trace.ProcessID, from int) *Part {
	if len(b.parts) == 0 || b.parts[len(b.parts)-1].Process != process {
		b.parts = append(b.parts, Part{Process: process})
	}
	part := &b.parts[len(b.parts)-1]
	part.Ops = b.ops[from-len(part.Ops):]
	return part
}

// A divider hands each event to its process's resolver.
type divider struct {
	source    *Source
	catalog   *trace.Catalog
	wanted    func(trace.ProcessID) bool
	followers []follower // by ProcessID
	spare     *resolver
	tally     Tally // of the chosen processes that have ended
	sizes     sizes.ByStack
}

type follower struct {
	Totals
	resolver *resolver // nil before its first event and after its last
	events   uint64
	ended    bool
}

func (d *divider) follower(id trace.ProcessID) *follower {
	d.followers = dense.Reach(d.followers, int(id))
	return &d.followers[id]
}

func (d *divider) divide(events []trace.Event, batch *mixedBatch) {
	d.sizes.Note(events)
	for len(events) > 0 {
		thread, length := events[0].Thread, 1
		process := d.catalog.Thread(thread).Process
		for ; length < len(events); length++ {
			if next := events[length].Thread; next != thread && d.catalog.Thread(next).Process != process {
				break
			}
		}
		d.resolve(process, events[:length], batch)
		events = events[length:]
	}
}

func (d *divider) resolve(process trace.ProcessID, events []trace.Event, batch *mixedBatch) {
	f := d.follower(process)
	if f.ended { // the file has grown since its events were counted
		return
	} else if f.resolver == nil {
		if d.spare == nil {
			d.spare = new(resolver)
		}
		f.resolver, d.spare = d.spare.reset(d.catalog, d.source, process), nil
	}
	from := len(batch.ops)
	f.resolver.ops = batch.ops
	f.resolver.resolve(events)
	batch.ops = f.resolver.ops
	if r := Interval(d.catalog.Origin.SampleInterval); r != 0 {
		f.addSampled(batch.ops[from:], r)
	} else {
		f.add(batch.ops[from:])
	}
	if d.wanted(process) {
		batch.extend(process, from)
	} else {
		batch.ops = batch.ops[:from]
	}
	f.events += uint64(len(events))
	if counts := d.source.events; int(process) < len(counts) && f.events >= counts[process] {
		d.end(process, batch)
	}
}

func (d *divider) end(process trace.ProcessID, batch *mixedBatch) {
	f := d.follower(process)
	if d.source.Takes(process) {
		d.tally.add(f.resolver.Tally)
	}
	if d.wanted(process) {
		from := len(batch.ops)
		f.resolver.ops = batch.ops
		f.resolver.finish()
		batch.ops = f.resolver.ops
		batch.extend(process, from).Last = true
	}
	d.spare, f.resolver, f.ended = f.resolver, nil, true
}

func (d *divider) endAll(batch *mixedBatch) {
	for id := range d.followers {
		if d.followers[id].resolver != nil {
			d.end(trace.ProcessID(id), batch)
		}
	}
}
