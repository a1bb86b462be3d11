// Package lines feeds the lines of a text file to a parser. It deals with what is the same in every
// text format: encodings, line ends, lines that are no part of the trace, and a file that was cut.
package lines

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

// A Parser reads one line, which is trimmed and not empty. It returns [ErrStray] for a line that is
// not of its format, and another error for one that is, but is wrong.
type Parser func(line []byte) error

// ErrStray marks a line of something else, such as a prompt or the program's own output.
var ErrStray = errors.New("not a line of this format")

// ErrRemark marks a line that belongs in the format but is no record, such as a tool's banner.
// It is not counted as a stray, but nor does it show that a file is a trace.
var ErrRemark = errors.New("not a record")

// A Listener hears what was wrong with a file that could still be read.
type Listener interface {
	Warn(format string, arguments ...any)
	// Cut says that the file stops short of its end, at a place such as "at line 7".
	Cut(where string)
}

// A Format tells a Scanner how to read a file.
type Format struct {
	Name  string // for messages
	Parse Parser
	// EndLine is the line that ends a whole file, if the format has one. Parse calls End at it.
	EndLine string
}

const (
	sampleSize = 1 << 20  // bytes at the start of a file by which its format is chosen
	smallFile  = 16 << 10 // a file shorter than this is spared a buffer of sampleSize
)

// A Scanner reads one text file. Choose its format with Try, call Start, and then Step until an error.
type Scanner struct {
	splitter
	format   Format
	listener Listener
	atEnd    func() error

	number    uint64 // of the current line, from 1
	whole     bool   // the current line has its line end
	uncut     bool   // the parser can tell that the current line was not cut
	ended     bool   // the format's EndLine has been read
	narrowest int    // the fewest digits in any address so far

	read       uint64 // lines that are not blank
	strays     uint64 // those of them that were skipped
	firstStray uint64 // the number of the first such line
	strayBytes int    // since the last record
}

// NewScanner reads the start of a file, for Try.
func NewScanner(in *bufio.Reader) *Scanner {
	s := &Scanner{splitter: splitter{in: decodeText(in), buffer: make([]byte, smallFile)}}
	s.readMore()
	if len(s.pending) == smallFile {
		s.buffer = make([]byte, sampleSize)
	}
	s.fill()
	return s
}

// Start sets the file's format.
func (s *Scanner) Start(format Format, listener Listener) { s.format, s.listener = format, listener }

// Number returns the current line's number, from 1.
func (s *Scanner) Number() uint64 { return s.number }

// Counts returns how many lines that are not blank have been read, and how many of them were strays.
func (s *Scanner) Counts() (read, strays uint64) { return s.read, s.strays }

// Whole says whether the current line has its line end. Only a file's last line can lack it.
func (s *Scanner) Whole() bool { return s.whole }

// SetUncut lets a parser say whether the current line's content shows that nothing was cut from it.
// A last line with no line end draws a warning unless it does.
func (s *Scanner) SetUncut(uncut bool) { s.uncut = uncut }

// End says that the current line is the format's EndLine.
func (s *Scanner) End() { s.ended = true }

// AtEnd gives a function to call after the last line. Its error is the file's.
func (s *Scanner) AtEnd(finish func() error) { s.atEnd = finish }

// Step parses the next line. It returns io.EOF at the end of the file, even of one that was cut.
func (s *Scanner) Step() error {
	s.number++
	raw, whole, err := s.nextLine()
	if err != nil {
		return s.stop(err)
	}
	line := trim(raw)
	if len(line) == 0 {
		return s.skip(raw)
	}
	if !whole && s.awaitsEnd() && string(line) != s.format.EndLine {
		return s.stop(io.ErrUnexpectedEOF)
	}
	s.whole, s.uncut = whole, false
	s.read++
	switch err := s.format.Parse(line); {
	case err == nil || err == ErrRemark:
		s.strayBytes = 0
		if !whole && !s.uncut && !s.ended {
			s.listener.Warn("the last line, %d, has no line end; it is taken as whole, but may have been cut", s.number)
		}
		return nil
	case err == ErrStray:
		s.strays++
		if s.strays == 1 {
			s.firstStray = s.number
		}
		return s.skip(raw)
	case !whole:
		return s.stop(io.ErrUnexpectedEOF)
	default:
		return s.stop(fmt.Errorf("%w, in %s", err, Quote(line)))
	}
}

func (s *Scanner) awaitsEnd() bool { return s.format.EndLine != "" && !s.ended }

// skip passes over a line that holds no record.
func (s *Scanner) skip(raw []byte) error {
	const perLine = 4 // so that a flood of empty lines meets the limit soon
	s.strayBytes += len(raw) + perLine
	if s.strayBytes > limits.StrayText {
		return s.stop(fmt.Errorf("no %s record for more than the limit of %d MiB", s.format.Name, limits.StrayText>>20))
	}
	return nil
}

// stop turns what ended the reading into Step's result.
func (s *Scanner) stop(cause error) error {
	if cause != io.EOF && !errors.Is(cause, io.ErrUnexpectedEOF) {
		return fmt.Errorf("line %d: %w", s.number, cause)
	}
	if s.atEnd != nil {
		if err := s.atEnd(); err != nil {
			return err
		}
	}
	if s.strays > 0 {
		s.listener.Warn("skipped %d of %d lines that are no %s records, the first at line %d", s.strays, s.read, s.format.Name, s.firstStray)
	}
	if cause != io.EOF || s.awaitsEnd() {
		s.listener.Cut(fmt.Sprintf("at line %d", s.number))
	}
	return io.EOF
}
