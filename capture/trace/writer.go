package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
)

// A chunk ends at the first of these bounds.
const (
	// An event takes under 90 bytes before compression, with its shape, thread and time, so this many
	// events and chunkCatalog bytes together stay below limits.Chunk.
	chunkEvents    = 1 << 18
	chunkProcesses = 256     // each has an encoder of 100 KB
	chunkCatalog   = 4 << 20 // bytes of catalog records
)

var errClosed = errors.New("cannot write to a trace after its end")

// A Writer writes a trace. It compresses one chunk in the background while it fills the next, so
// a failed write is reported by a later call.
//
// It never writes what a [Reader] would refuse. A catalog entry that is unsound, or beyond a limit of
// docs/format.md, is an error when its chunk ends. Every later call returns that error, and the
// trace reads up to its last whole chunk.
type Writer struct {
	catalog *Catalog
	changes catalogChanges
	rules   rules
	origin  *Origin // as last written

	encoders []*eventEncoder // one for each process with events in this chunk
	current  *eventEncoder   // the one last used
	events   int             // in this chunk

	chunks   chunkWriter
	inFlight chan error // gives the result of the chunk being written in the background, if any
	closed   bool
	err      error
}

// NewWriter starts a trace. The caller goes on adding to the catalog, whose changes are written
// with each chunk, and must define a thread or stack before an event uses it.
func NewWriter(out io.Writer, catalog *Catalog) *Writer {
	w := &Writer{chunks: chunkWriter{out: out}, catalog: catalog}
	w.changes.edits = &fingerprints{}
	_, w.err = io.WriteString(out, headerFrame+string(rune(catalog.Origin.version())))
	return w
}

// Write adds events. A time before that of the process's previous event may be raised to it, and an
// address that the event's kind does not have is dropped.
//
// It stops with an error at an event whose kind, thread or stack is not defined, or whose time is
// negative. The events before that one are kept, and the Writer can still be used.
func (w *Writer) Write(events ...Event) error {
	if w.closed && len(events) > 0 {
		return cmp.Or(w.err, errClosed)
	}
	for len(events) > 0 && w.err == nil {
		n, err := w.soundRun(events[:min(len(events), chunkEvents-w.events)])
		if n == 0 {
			return fmt.Errorf("cannot write the trace: %w", err)
		}
		w.switchTo(w.catalog.Thread(events[0].Thread).Process)
		w.current.add(events[:n])
		w.events += n
		events = events[n:]
		if w.events == chunkEvents || len(w.encoders) == chunkProcesses {
			w.endChunk(nil)
		}
	}
	return w.err
}

// soundRun counts the leading events that are sound and of one thread. If there are none, it says why.
func (w *Writer) soundRun(events []Event) (int, error) {
	thread, stacks := events[0].Thread, len(w.catalog.Stacks)
	if thread == 0 || int(thread) > len(w.catalog.Threads) {
		return 0, fmt.Errorf("an event is on thread %d, which is not defined", thread)
	}
	for i := range events {
		e := &events[i]
		if e.Thread != thread {
			return i, nil
		}
		if !soundShape(e.Kind, uint64(e.Stack), stacks) {
			return i, checkShape(uint64(e.Kind), uint64(e.Stack), stacks)
		}
		if err := checkTime(e.Time); err != nil {
			return i, err
		}
	}
	return len(events), nil
}

// switchTo makes a process's encoder the current one.
func (w *Writer) switchTo(process ProcessID) {
	if w.current != nil && w.current.process == process {
		return
	}
	for _, w.current = range w.encoders {
		if w.current.process == process {
			return
		}
	}
	w.current = newEventEncoder(process)
	w.encoders = append(w.encoders, w.current)
}

// Flush writes out all that was added, so that the file can be read up to here.
func (w *Writer) Flush() error {
	w.endChunk(nil)
	return w.wait()
}

// Close marks the trace complete and flushes it. It does not close the underlying writer.
// To leave a trace marked as cut short, end with Flush instead.
func (w *Writer) Close() error {
	if w.closed {
		return w.Flush()
	}
	w.endChunk(appendRecord(nil, tagEnd, nil))
	w.closed = true
	return w.wait()
}

// endChunk sends the catalog's changes, the events so far, and then the record last, if there is one.
func (w *Writer) endChunk(last []byte) {
	if w.err != nil {
		return
	}
	records, err := w.catalogRecords()
	if err == nil {
		err = w.checkEncoders()
	}
	if err != nil {
		w.err = cmp.Or(w.wait(), fmt.Errorf("cannot write the trace: %w", err))
	} else if len(records)+len(w.encoders)+len(last) > 0 {
		w.send(records, w.encoders, last)
	}
	w.encoders, w.current, w.events = nil, nil, 0
}

// catalogRecords encodes the catalog's changes. It sends them in chunks of their own while they are
// many, and returns the rest, which take chunkCatalog bytes at most.
func (w *Writer) catalogRecords() (records []byte, err error) {
	if origin := w.catalog.Origin; w.origin == nil || *w.origin != origin {
		if err := checkLengths(originLayout, reflect.ValueOf(origin)); err != nil {
			return nil, fmt.Errorf("the origin: %w", err)
		}
		w.origin = &origin
		records = appendRecord(records, tagOrigin, appendFields(nil, originLayout, reflect.ValueOf(origin)))
	}
	var body, record []byte
	err = w.changes.each(w.catalog, func(t tableID, id int, entry reflect.Value) error {
		if t == stackTable && w.rules.admitsStack(w.catalog.Stacks[id-1]) { // admit gives the reason if not
			stack := relativeStack(StackID(id), w.catalog.Stacks[id-1])
			body = appendNumber(appendNumber(body[:0], uint64(stack.Caller)), uint64(stack.Location))
		} else if err := w.rules.admit(t, uint64(id), entry); err != nil {
			return err
		} else {
			body = appendEntry(body[:0], t, id, entry)
		}
		record = appendRecord(record[:0], tables[t].tag, body)
		if err := checkChunkSize(int64(len(record))); err != nil {
			return fmt.Errorf("%s %d does not fit in a chunk: %w", tables[t].keyword, id, err)
		}
		if len(records) > 0 && len(records)+len(record) > chunkCatalog {
			w.send(records, nil, nil)
			records = nil
		}
		records = append(records, record...)
		return nil
	})
	if err == nil && len(records) > chunkCatalog { // one huge record, which leaves no room for events
		w.send(records, nil, nil)
		records = nil
	}
	return records, err
}

// checkEncoders checks the chunk's events against the catalog as it is written, which the caller may
// have changed since Write saw it.
func (w *Writer) checkEncoders() error {
	for _, encoder := range w.encoders {
		for _, thread := range encoder.threads {
			if err := w.rules.checkEventThread(uint64(thread.id), encoder.process); err != nil {
				return err
			}
		}
		for _, s := range encoder.shapes {
			if err := checkShape(uint64(s.kind), uint64(s.stack), w.rules.counts[stackTable]); err != nil {
				return err
			}
		}
	}
	return nil
}

// send writes a chunk in the background, once the one before it is out.
func (w *Writer) send(records []byte, encoders []*eventEncoder, last []byte) {
	if w.closed {
		w.err = cmp.Or(w.wait(), errClosed)
	}
	if w.wait() != nil {
		return
	}
	done := make(chan error, 1)
	w.inFlight = done
	go func() {
		pieces := [][]byte{records}
		for _, encoder := range encoders {
			pieces = append(pieces, encoder.finish()...)
		}
		err := w.chunks.write(append(pieces, last))
		for _, encoder := range encoders {
			encoder.recycle()
		}
		done <- err
	}()
}

// wait waits for the chunk in the background, and returns the Writer's error.
func (w *Writer) wait() error {
	if w.inFlight != nil {
		w.err, w.inFlight = <-w.inFlight, nil
	}
	return w.err
}
