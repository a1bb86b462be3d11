package capture

import (
	"io"
	"sync/atomic"

	"github.com/heaptape/heaptape/capture/trace"
)

// output is the trace being written. It stops taking events when a write fails or it is full.
type output struct {
	catalog *trace.Catalog
	stacks  *stackTable
	writer  *trace.Writer
	file    countingWriter
	err     error

	limit         int64 // or zero
	full          bool
	calls         uint64 // that are in the trace
	unflushed     int64
	flushedStacks int
}

type countingWriter struct {
	io.Writer
	written atomic.Int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.written.Add(int64(n))
	return n, err
}

func newOutput(file io.Writer, catalog *trace.Catalog, stacks *stackTable, limit int64) (*output, error) {
	o := &output{catalog: catalog, stacks: stacks, file: countingWriter{Writer: file}, limit: limit}
	o.writer = trace.NewWriter(&o.file, catalog)
	return o, o.writer.Write()
}

func (o *output) stopped() bool { return o.err != nil || o.full }

// write takes the number of calls so far, these included.
func (o *output) write(events []trace.Event, calls uint64) {
	if o.stopped() {
		return
	}
	o.err, o.calls = o.writer.Write(events...), calls
	// The size is known only after compression, so chunks shrink as the limit comes near.
	const worstEvent, worstFrame = 24, 200
	o.unflushed += int64(len(events))
	worst := o.unflushed*worstEvent + int64(len(o.catalog.Stacks)-o.flushedStacks)*worstFrame
	if o.limit > 0 && worst > o.room()/2 {
		o.flush()
	}
}

func (o *output) room() int64 { return o.limit - o.file.written.Load() }

func (o *output) flush() {
	if o.stopped() {
		return
	}
	o.stacks.nameLocations(o.limit > 0)
	o.err = o.writer.Flush()
	o.unflushed, o.flushedStacks = 0, len(o.catalog.Stacks)
	o.full = o.limit > 0 && o.room() < min(o.limit/4, 16<<10)
}

// close leaves a trace that lacks calls without a proper end.
func (o *output) close(whole bool) error {
	switch {
	case o.err != nil:
		return o.err
	case whole:
		return o.writer.Close()
	}
	return o.writer.Flush()
}
