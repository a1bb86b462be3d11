package lines

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// A Tally says what a parser made of the start of a file, in lines.
type Tally struct {
	Records int // that it read
	Wrong   int // of its format, but wrong
	Remarks int // see [ErrRemark]
	Strays  int
}

// Score ranks the formats that a file might be in. Wrong lines count, so that the user hears what is
// wrong with them.
func (t Tally) Score() int { return 2*t.Records + t.Wrong }

// Try runs a parser over the start of the file. It works on a scratch Scanner, so nothing is consumed.
func (s *Scanner) Try(newParser func(*Scanner) Parser) (tally Tally) {
	const enoughScore = 200
	scratch := &Scanner{splitter: splitter{pending: s.pending, inErr: io.EOF}, whole: true}
	parse := newParser(scratch)
	for tally.Score() < enoughScore {
		line, _, err := scratch.nextLine()
		if err != nil {
			break
		}
		line = trim(line)
		if len(line) == 0 {
			continue
		}
		switch parse(line) {
		case nil:
			tally.Records++
		case ErrRemark:
			tally.Remarks++
		case ErrStray:
			tally.Strays++
		default:
			tally.Wrong++
		}
	}
	return tally
}

// Sample returns the start of the file, decoded, and whether that is all of it. Call it before Start.
func (s *Scanner) Sample() (text []byte, all bool) { return s.pending, s.inErr == io.EOF }

// Unrecognised returns the error for a file that is in no known format.
func (s *Scanner) Unrecognised() error {
	switch {
	case s.inErr != nil && s.inErr != io.EOF:
		return fmt.Errorf("damaged near its start: %w", s.inErr)
	case len(bytes.TrimSpace(s.pending)) == 0 && s.inErr == io.EOF:
		return errors.New("the file is empty")
	}
	return fmt.Errorf("not a trace in a format that heaptape reads (it begins %s)", Quote(s.pending))
}
