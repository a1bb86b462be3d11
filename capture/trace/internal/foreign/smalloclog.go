package foreign

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// A Smalloclog reads that binary format: a version digit and the word size, then records of a letter
// and little-endian words.
type Smalloclog struct {
	in       *bufio.Reader
	sink     Sink
	wordSize int
	offset   int    // in the file, of the next record
	number   uint64 // of the current record, from 1
}

// IsSmalloclog recognises the format by the first bytes of a file.
func IsSmalloclog(start []byte) bool {
	return len(start) >= 2 && lines.IsDigit(start[0]) && (start[1] == 4 || start[1] == 8) &&
		(len(start) == 2 || bytes.ContainsAny(start[2:3], "adr"))
}

// NewSmalloclog reads the header of a file that IsSmalloclog has recognised.
func NewSmalloclog(in *bufio.Reader, sink Sink) (*Smalloclog, error) {
	var header [2]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return nil, err
	}
	if header[0] != '3' {
		return nil, fmt.Errorf("smalloclog version %c is not the one that heaptape reads, 3", header[0])
	}
	sink.SetOrigin("smalloclog", NoThreads|NoTimes|NoStacks)
	addOnlyThread(sink)
	return &Smalloclog{in: in, sink: sink, wordSize: int(header[1]), offset: len(header)}, nil
}

// Number returns the current record's number, from 1.
func (s *Smalloclog) Number() uint64 { return s.number }

// Step reads the next record. It returns io.EOF at the end of the file, and io.ErrUnexpectedEOF if
// that is inside a record.
func (s *Smalloclog) Step() error {
	s.number++
	e, err := s.next()
	switch {
	case err == nil:
		s.sink.Event(e)
		return nil
	case err == io.EOF:
		return err
	case errors.Is(err, io.ErrUnexpectedEOF):
		return io.ErrUnexpectedEOF
	}
	return fmt.Errorf("damaged in record %d, at byte %d: %w", s.number, s.offset, err)
}

func (s *Smalloclog) next() (e Event, err error) {
	letter, err := s.in.ReadByte()
	if err != nil {
		return e, err
	}
	var oldSize uint64
	var fields []*uint64
	switch letter {
	case 'a':
		e.Kind, fields = Memalign, []*uint64{&e.Size, &e.Align, &e.Addr}
	case 'd':
		e.Kind, fields = Free, []*uint64{&e.Addr}
	case 'r':
		e.Kind, fields = Realloc, []*uint64{&e.Old, &oldSize, &e.Align, &e.Size, &e.Addr}
	default:
		return e, fmt.Errorf("no record starts with %q", letter)
	}
	words, err := s.in.Peek(len(fields) * s.wordSize)
	if err == io.EOF {
		return e, io.ErrUnexpectedEOF
	} else if err != nil {
		return e, err
	}
	for i, field := range fields {
		var word [8]byte
		copy(word[:], words[i*s.wordSize:][:s.wordSize])
		*field = binary.LittleEndian.Uint64(word[:])
	}
	s.in.Discard(len(words))
	s.offset += 1 + len(words)
	e.Thread = onlyThread
	return e, nil
}
