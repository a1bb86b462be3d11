package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// A lineFormat is one text format.
type lineFormat struct {
	name  string
	lacks Lack
	// newParser returns a function that reads one line, trimmed and not empty, into the source.
	newParser func(*lineSource) lineParser
	// closed says that a whole file ends with a line that sets lineSource.ended.
	closed bool
}

// A lineParser returns errForeign for a line that is none of its business, and another error for
// one of its own that is wrong.
type lineParser func(line []byte) error

var errForeign = errors.New("not a line of this format")

var lineFormats = []lineFormat{textFormat, heaptrackFormat, valgrindFormat, androidFormat, mtraceFormat, pageSlabFormat}

const (
	sniffSize  = 1 << 20
	maxSkipped = 64 << 20 // bytes in a row that hold no record
)

// lineSource reads any text format. It alone deals with encodings, line ends, and lines that do
// not belong.
type lineSource struct {
	reader  *Reader
	catalog *checkedCatalog
	format  lineFormat
	parse   lineParser
	events  []Event // the batch being filled
	ended   bool

	whole     bool // the current line has its line end
	vouched   bool // it has none, but it ends with an address of full length
	narrowest int  // digits in any address so far

	in      io.Reader
	buffer  []byte
	pending []byte // the unread part of buffer
	inErr   error
	line    uint64

	firstSkipped uint64
	skippedBytes int
}

func newLineSource(r *Reader, in *bufio.Reader) (source, error) {
	s := &lineSource{reader: r, catalog: &r.catalog, in: decodeText(in), buffer: make([]byte, sniffSize)}
	s.fill()
	best := 0
	for _, format := range lineFormats {
		if score := format.score(s.pending); score > best {
			best, s.format = score, format
		}
	}
	switch {
	case best > 0:
	case s.inErr != nil && s.inErr != io.EOF:
		return nil, fmt.Errorf("damaged near its start: %w", s.inErr)
	case len(bytes.TrimSpace(s.pending)) == 0 && s.inErr == io.EOF:
		return nil, errors.New("the file is empty")
	default:
		return nil, fmt.Errorf("not a trace in a format that heaptape reads (it begins %s)", quoteStart(s.pending))
	}
	r.catalog.Origin = Origin{Format: s.format.name, Lacks: s.format.lacks}
	s.parse = s.format.newParser(s)
	return s, nil
}

func quoteStart(line []byte) string {
	if len(line) > 40 {
		return fmt.Sprintf("%q...", line[:40])
	}
	return fmt.Sprintf("%q", line)
}

// decodeText undoes UTF-16, with a byte-order mark or without.
func decodeText(in *bufio.Reader) io.Reader {
	start, _ := in.Peek(4)
	order := unicode.LittleEndian
	switch {
	case len(start) < 4:
		return in
	case string(start[:2]) == "\xff\xfe", start[0] != 0 && start[1] == 0 && start[2] != 0 && start[3] == 0:
	case string(start[:2]) == "\xfe\xff", start[0] == 0 && start[1] != 0 && start[2] == 0 && start[3] != 0:
		order = unicode.BigEndian
	default:
		return in
	}
	return transform.NewReader(in, unicode.UTF16(order, unicode.UseBOM).NewDecoder())
}

// score says how much of the start of a file the format recognises.
func (f lineFormat) score(start []byte) int {
	scratch := &lineSource{reader: &Reader{}, catalog: &checkedCatalog{}, pending: start, inErr: io.EOF, whole: true}
	parse, score := f.newParser(scratch), 0
	for score < 200 {
		line, _, err := scratch.nextLine()
		if err != nil {
			break
		}
		if line = trimLine(line); len(line) == 0 {
			continue
		}
		switch err := parse(line); {
		case err == nil:
			score += 2
		case err != errForeign:
			score++ // so that the user hears what is wrong with it
		}
	}
	return score
}

// fill reads until the buffer is full, after making room. Old Macs' lone CR becomes LF.
func (s *lineSource) fill() {
	if len(s.pending) == len(s.buffer) {
		s.buffer = make([]byte, 2*len(s.buffer))
	}
	n := copy(s.buffer, s.pending)
	for n < len(s.buffer) && s.inErr == nil {
		var more int
		more, s.inErr = s.in.Read(s.buffer[n:])
		n += more
	}
	s.pending = s.buffer[:n]
	if bytes.IndexByte(s.pending, '\n') < 0 {
		for i, b := range s.pending {
			if b == '\r' {
				s.pending[i] = '\n'
			}
		}
	}
}

// nextLine returns a line, and whether it has its line end.
func (s *lineSource) nextLine() (line []byte, whole bool, err error) {
	for {
		if end := bytes.IndexByte(s.pending, '\n'); end >= 0 {
			line, s.pending = s.pending[:end], s.pending[end+1:]
			return line, true, nil
		}
		switch {
		case len(s.pending) >= maxLine:
			return nil, false, fmt.Errorf("longer than the limit of %d bytes", maxLine)
		case s.inErr == nil:
			s.fill()
		case s.inErr == io.EOF && len(s.pending) > 0:
			line, s.pending = s.pending, nil
			return line, false, nil
		default:
			return nil, false, s.inErr
		}
	}
}

func trimLine(line []byte) []byte {
	if len(line) > 0 && line[0] > ' ' && line[0] < 0x80 && line[len(line)-1] > ' ' && line[len(line)-1] < 0x80 {
		return line
	}
	return bytes.Trim(line, " \t\r\x1a\ufeff\u00a0\u200b")
}

func (s *lineSource) read(events []Event) ([]Event, error) {
	s.events = events[:0]
	for len(s.events) < len(events)-4 { // one line may give several
		s.line++
		line, whole, err := s.nextLine()
		if err == nil {
			err = s.readLine(line, whole)
		}
		if err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF) {
			s.finish(err)
			return s.events, io.EOF
		} else if err != nil {
			return s.events, fmt.Errorf("line %d: %w", s.line, err)
		}
	}
	return s.events, nil
}

func (s *lineSource) readLine(raw []byte, whole bool) error {
	if line := trimLine(raw); len(line) > 0 {
		if s.whole, s.vouched = whole, false; !whole && s.format.closed && string(line) != "end" && !s.ended {
			return io.ErrUnexpectedEOF
		}
		s.reader.lines++
		switch err := s.parse(line); {
		case err == nil:
			if s.skippedBytes = 0; !whole && !s.vouched && !s.ended {
				s.reader.warn("the last line, %d, has no line end; it is taken as whole, but may have been cut", s.line)
			}
			return nil
		case err == errForeign:
			if s.reader.skipped++; s.reader.skipped == 1 {
				s.firstSkipped = s.line
			}
		case !whole:
			return io.ErrUnexpectedEOF
		default:
			return fmt.Errorf("%w, in %s", err, quoteStart(line))
		}
	}
	if s.skippedBytes += len(raw) + 4; s.skippedBytes > maxSkipped {
		return fmt.Errorf("no %s record for more than the limit of %d MiB", s.format.name, maxSkipped>>20)
	}
	return nil
}

func (s *lineSource) finish(cause error) {
	if s.reader.skipped > 0 {
		s.reader.warn("skipped %d of %d lines that are no %s records, the first at line %d",
			s.reader.skipped, s.reader.lines, s.format.name, s.firstSkipped)
	}
	if cause != io.EOF || s.format.closed && !s.ended {
		s.reader.cut(fmt.Sprintf("at line %d", s.line))
	}
}
