package lines

import (
	"bufio"
	"bytes"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// A splitter divides text into lines, whatever its line ends.
type splitter struct {
	in      io.Reader
	inErr   error // what ended the input
	buffer  []byte
	pending []byte // the unread part of buffer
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

// fill reads until the buffer is full, after making room. Old Macs' lone CR becomes LF.
func (s *splitter) fill() {
	if len(s.pending) == len(s.buffer) {
		s.buffer = make([]byte, 2*len(s.buffer))
	}
	s.readMore()
	if bytes.IndexByte(s.pending, '\n') < 0 {
		for i, b := range s.pending {
			if b == '\r' {
				s.pending[i] = '\n'
			}
		}
	}
}

// readMore moves what is pending to the start of the buffer, and reads into the rest.
func (s *splitter) readMore() {
	n := copy(s.buffer, s.pending)
	for n < len(s.buffer) && s.inErr == nil {
		var more int
		more, s.inErr = s.in.Read(s.buffer[n:])
		n += more
	}
	s.pending = s.buffer[:n]
}

// nextLine returns a line, and whether it has its line end.
func (s *splitter) nextLine() (line []byte, whole bool, err error) {
	for {
		if end := bytes.IndexByte(s.pending, '\n'); end >= 0 {
			line, s.pending = s.pending[:end], s.pending[end+1:]
			return line, true, nil
		}
		switch {
		case len(s.pending) >= limits.Line:
			return nil, false, limits.ErrLongLine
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

// trim removes white space, and the invisible marks that editors and web pages leave.
func trim(line []byte) []byte {
	if len(line) > 0 && line[0] > ' ' && line[0] < 0x80 && line[len(line)-1] > ' ' && line[len(line)-1] < 0x80 {
		return line
	}
	return bytes.Trim(line, " \t\r\x1a\ufeff\u00a0\u200b")
}
