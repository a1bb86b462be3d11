package trace

import (
	"fmt"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
	"github.com/heaptape/heaptape/capture/trace/internal/unpack"
)

// A source decodes one format. It returns some events or an error; io.EOF is the end.
type source interface {
	read(buffer []Event) ([]Event, error)
}

// A Reader streams the events of a trace, a batch at a time:
//
//	for r.Scan() {
//		for _, event := range r.Events() { ... }
//	}
//	err := r.Err()
//
// A trace that was cut short is no error: it ends early, and Complete is false.
type Reader struct {
	source  source
	catalog checkedCatalog
	batch   []Event
	err     error
	release func() // frees the decompressor

	scanner    *lines.Scanner // nil for a binary format
	incomplete bool           // the file was cut
	warnings   []string       // about the file, as opposed to those stored in it
	counts     []uint64       // events of each process, wanted or not
	filtered   bool           // Only has been called
	only       ProcessID      // and with this
}

const batchSize = 512 // 32 KiB of events stay in the cache

// NewReader recognises a trace by its content. It may be plain, compressed with zstd or gzip, or the
// one trace in a zip. A zip is copied to a temporary file unless file can seek.
func NewReader(file io.Reader) (*Reader, error) {
	content, err := unpack.Open(file, isTrace)
	if err != nil {
		return nil, err
	}
	return newReader(content)
}

func newReader(content *unpack.Content) (*Reader, error) {
	r := &Reader{batch: make([]Event, batchSize), release: content.Close, counts: make([]uint64, 0, 16), warnings: content.Warnings}
	var err error
	r.source, err = r.recognise(content)
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// isTrace says whether a file in a zip starts as a trace does.
func isTrace(file io.Reader) bool {
	content, err := unpack.Decompress(file)
	if err != nil {
		return false
	}
	r, err := newReader(content)
	if err != nil {
		return false
	}
	r.Close()
	return true
}

// Only makes Scan pass over the events of all other processes, which is quicker than reading
// them. With zero it passes over all events, leaving the catalog and the counts.
func (r *Reader) Only(process ProcessID) { r.filtered, r.only = true, process }

// wants counts events of a process, and says whether Scan returns them.
func (r *Reader) wants(process ProcessID, events uint64) bool {
	for len(r.counts) < int(process) {
		r.counts = append(r.counts, 0)
	}
	r.counts[process-1] += events
	return !r.filtered || r.only == process
}

// Scan advances to the next batch of events. It returns false at the end or on an error.
func (r *Reader) Scan() bool {
	r.batch = r.batch[:0]
	for len(r.batch) == 0 && r.err == nil {
		r.batch, r.err = r.source.read(r.batch[:batchSize])
	}
	return len(r.batch) > 0
}

// Events returns the current batch, which the next Scan overwrites.
func (r *Reader) Events() []Event { return r.batch }

// Err returns the error that stopped Scan, if any. It says where in the file the trouble is.
func (r *Reader) Err() error {
	if r.err == io.EOF {
		return nil
	}
	return r.err
}

// Catalog returns the catalog, which grows as Scan goes. It covers the threads and stacks of all
// events so far; names and endings may come later.
func (r *Reader) Catalog() *Catalog { return &r.catalog.Catalog }

// Count returns how many events of a process the reader has passed.
func (r *Reader) Count(process ProcessID) uint64 {
	if int(process-1) >= len(r.counts) {
		return 0
	}
	return r.counts[process-1]
}

// Complete says whether Scan has reached the trace's proper end.
func (r *Reader) Complete() bool { return r.err == io.EOF && !r.incomplete }

// Lines returns how many lines that are not blank have been read, and how many of them were no part
// of the trace. Both are zero for a binary format.
func (r *Reader) Lines() (read, skipped uint64) {
	if r.scanner == nil {
		return 0, 0
	}
	return r.scanner.Counts()
}

// Warnings returns the doubts about what has been read: what its format lacks, the catalog's
// warnings, and what was wrong with the file.
func (r *Reader) Warnings() []string {
	all := r.catalog.Origin.warnings()
	for _, warning := range r.catalog.Warnings {
		all = append(all, warning.Text)
	}
	return append(all, r.warnings...)
}

func (r *Reader) warn(format string, arguments ...any) {
	r.warnings = append(r.warnings, fmt.Sprintf(format, arguments...))
}

func (r *Reader) cut(where string) {
	r.incomplete = true
	r.warn("the trace stops short of its end, %s: it is still being written, or was cut; "+
		"blocks live at that point count as leaked", where)
}

// Close releases the decompressor. It does not close the underlying reader.
func (r *Reader) Close() { r.release() }
