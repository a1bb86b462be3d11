package capture

import (
	"io"
	"sync/atomic"

	"github.com/heaptape/heaptape/capture/trace"
)

// output is the trace being written. It stops taking events when a write fails or it is full.
type output struct {
	collector *collector
	writer    *trace.Writer
	file      countingWriter
	err       error

	limit         int64 // or zero
	full          bool
	calls         uint64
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

func newOutput(c *collector, file io.Writer, limit int64) (*output, error) {
	o := &output{collector: c, file: countingWriter{Writer: file}, limit: limit}
	o.writer = trace.NewWriter(&o.file, &c.catalog)
	return o, o.writer.Write()
}

func (o *output) stopped() bool { return o.err != nil || o.full }

func (o *output) write(events []trace.Event) {
	if o.stopped() {
		return
	}
	o.err = o.writer.Write(events...)
	o.calls = o.collector.calls
	// The size is known only after compression, so chunks shrink as the limit comes near.
	const worstEvent, worstFrame = 24, 200
	o.unflushed += int64(len(events))
	if worst := o.unflushed*worstEvent + int64(len(o.collector.catalog.Stacks)-o.flushedStacks)*worstFrame; o.limit > 0 && worst > o.room()/2 {
		o.flush()
	}
}

func (o *output) room() int64 { return o.limit - o.file.written.Load() }

func (o *output) flush() {
	if o.stopped() {
		return
	}
	o.collector.nameLocations(o.limit > 0)
	o.err = o.writer.Flush()
	o.unflushed, o.flushedStacks = 0, len(o.collector.catalog.Stacks)
	o.full = o.limit > 0 && o.room() < min(o.limit/4, 16<<10)
}
