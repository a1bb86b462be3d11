package trace

import (
	"bufio"
	"fmt"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/foreign"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// A stepSource reads the formats whose parsers take a line or a record at a step, and hand over the
// events that they find in it: the text form, and other tools' formats.
type stepSource struct {
	reader *Reader
	step   func() error // returns io.EOF at the end

	// The current line or record is counted by one of these.
	scanner    *lines.Scanner
	smalloclog *foreign.Smalloclog

	events []Event // the batch being filled
}

func (s *stepSource) read(buffer []Event) ([]Event, error) {
	const spare = 4 // one line may give several events
	s.events = buffer[:0]
	for len(s.events) < len(buffer)-spare {
		if err := s.step(); err != nil {
			return s.events, err
		}
	}
	return s.events, nil
}

// position returns the Position for the current step's events.
func (s *stepSource) position() uint64 {
	if s.scanner != nil {
		return s.scanner.Number()
	}
	return s.smalloclog.Number()
}

// wants counts an event of a thread, and says whether it belongs in the batch.
func (s *stepSource) wants(thread ThreadID) bool {
	return s.reader.wants(s.reader.catalog.rules.owners[thread-1], 1)
}

func newSmalloclogSource(r *Reader, in *bufio.Reader) (source, error) {
	s := &stepSource{reader: r}
	log, err := foreign.NewSmalloclog(in, (*foreignSink)(s))
	if err != nil {
		return nil, err
	}
	s.smalloclog = log
	s.step = func() error {
		err := log.Step()
		if err == io.ErrUnexpectedEOF {
			r.cut(fmt.Sprintf("in record %d", log.Number()))
			return io.EOF
		}
		return err
	}
	return s, nil
}

// newLineSource reads a text file, in whichever format it is.
func newLineSource(r *Reader, in *bufio.Reader) (source, error) {
	scanner := lines.NewScanner(in)
	format, err := chooseLineFormat(scanner)
	if err != nil {
		return nil, err
	}
	r.catalog.Origin, r.scanner = format.origin, scanner
	s := &stepSource{reader: r, scanner: scanner, step: scanner.Step}
	scanner.Start(lines.Format{Name: format.origin.Format, Parse: format.newParser(s), EndLine: format.endLine}, lineListener{r})
	return s, nil
}

// A lineListener passes a lines.Scanner's doubts to a Reader.
type lineListener struct{ reader *Reader }

func (l lineListener) Warn(format string, arguments ...any) { l.reader.warn(format, arguments...) }
func (l lineListener) Cut(where string)                     { l.reader.cut(where) }
