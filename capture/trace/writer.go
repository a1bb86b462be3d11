package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"reflect"

	"github.com/klauspost/compress/zstd"
)

const (
	// chunkEvents bounds a chunk. An event takes under 90 bytes before compression, with its
	// shape, thread and time, so the chunk stays below maxChunk.
	chunkEvents    = 1 << 18
	chunkProcesses = 256 // each has an encoder of 100 KB
	chunkCatalog   = 4 << 20
	ownFrameAbove  = 1024 // a column this long repays the 13 bytes and the tables of a frame
)

// A Writer writes a trace. It compresses one chunk in the background while it fills the next, so
// a failed write is reported by a later call.
type Writer struct {
	catalog *Catalog
	changes catalogChanges
	origin  *Origin // as last written

	encoders []*eventEncoder
	current  *eventEncoder
	events   int

	out        io.Writer
	compressor *zstd.Encoder
	frame      []byte
	compressed []byte
	inFlight   chan error
	err        error
}

// NewWriter starts a trace. The caller goes on adding to the catalog, whose changes are written
// with each chunk, and must define a thread or stack before an event uses it.
func NewWriter(out io.Writer, catalog *Catalog) *Writer {
	w := &Writer{out: out, catalog: catalog}
	_, w.err = io.WriteString(out, headerFrame)
	return w
}

// Convert writes the rest of a trace in heaptape's own format, with its warnings. If it is cut or
// damaged, what was read is written, and left without an end.
func Convert(out io.Writer, r *Reader) error {
	w := NewWriter(out, r.Catalog())
	for r.Scan() {
		if err := w.Write(r.Events()...); err != nil {
			return err
		}
	}
	catalog := *r.Catalog()
	w.catalog = &catalog
	for _, text := range r.warnings {
		catalog.Warnings = append(catalog.Warnings, Warning{"in the original, " + text})
	}
	if r.Complete() {
		return w.Close()
	}
	return errors.Join(r.Err(), w.Flush())
}

// Write adds events. A time before that of the process's previous event may be raised to it.
func (w *Writer) Write(events ...Event) error {
	for len(events) > 0 && w.err == nil {
		thread, stacks, n := events[0].Thread, StackID(len(w.catalog.Stacks)), 0
		for most := min(len(events), chunkEvents-w.events); n < most && events[n].Thread == thread; n++ {
			if events[n].Kind-1 >= lastKind || events[n].Stack > stacks {
				break
			}
		}
		if n == 0 || int(thread-1) >= len(w.catalog.Threads) {
			return fmt.Errorf("cannot write an event (%v, thread %d, stack %d) that the catalog does not explain",
				events[0].Kind, thread, events[0].Stack)
		}
		w.switchTo(w.catalog.Thread(thread).Process)
		w.current.add(events[:n])
		if w.events, events = w.events+n, events[n:]; w.events == chunkEvents || len(w.encoders) == chunkProcesses {
			w.endChunk(nil)
		}
	}
	return w.err
}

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
	w.endChunk(appendRecord(nil, tagEnd, nil))
	return w.wait()
}

func (w *Writer) endChunk(last []byte) {
	var records, body []byte
	if origin := w.catalog.Origin; w.origin == nil || *w.origin != origin {
		w.origin = &origin
		records = appendRecord(records, tagOrigin, appendFields(nil, reflect.ValueOf(origin)))
	}
	w.changes.each(w.catalog, func(t table, id int, entry reflect.Value) {
		body = body[:0]
		if t.mutable {
			body = binary.AppendUvarint(body, uint64(id))
		}
		if t.tag == tagStack {
			entry = reflect.ValueOf(relativeStack(StackID(id), w.catalog.Stack(StackID(id))))
		}
		body = appendFields(body, entry)
		if records = appendRecord(records, t.tag, body); len(records) > chunkCatalog {
			w.send(records, nil, nil)
			records = nil
		}
	})
	if len(records)+len(w.encoders)+len(last) > 0 {
		w.send(records, w.encoders, last)
	}
	w.encoders, w.current, w.events = nil, nil, 0
}

// relativeStack turns a stack's caller into its distance back, which is usually 1, and back again.
func relativeStack(id StackID, s Stack) Stack { return Stack{id - s.Caller, s.Location} }

func (w *Writer) send(records []byte, encoders []*eventEncoder, last []byte) {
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
		err := w.writeChunk(append(pieces, last))
		for _, encoder := range encoders {
			encoder.recycle()
		}
		done <- err
	}()
}

func (w *Writer) wait() error {
	if w.inFlight != nil {
		w.err, w.inFlight = <-w.inFlight, nil
	}
	return w.err
}

// writeChunk frames the pieces with their length and checksum, and writes them in one call.
func (w *Writer) writeChunk(pieces [][]byte) (err error) {
	if w.compressor == nil {
		w.compressor, err = zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithEncoderLevel(zstd.SpeedFastest))
		if err != nil {
			return err
		}
	}
	size := 0
	for _, piece := range pieces {
		size += len(piece)
	}
	frame := binary.LittleEndian.AppendUint32(w.frame[:0], uint32(size))
	sum := crc32.Checksum(frame, castagnoli)
	w.compressed = w.compressed[:0]
	for _, piece := range pieces {
		if len(piece) > ownFrameAbove && len(frame) > ownFrameAbove {
			w.compressed, frame = w.compressor.EncodeAll(frame, w.compressed), frame[:0]
		}
		frame, sum = append(frame, piece...), crc32.Update(sum, castagnoli, piece)
	}
	w.compressed = w.compressor.EncodeAll(binary.LittleEndian.AppendUint32(frame, sum), w.compressed)
	w.frame = frame
	_, err = w.out.Write(w.compressed)
	return err
}
