package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// smalloclogSource reads smalloclog: a version digit and the word size, then records of a letter
// and little-endian words.
type smalloclogSource struct {
	reader   *Reader
	in       *bufio.Reader
	wordSize int
	offset   int
	events   uint64
}

func isSmalloclog(start []byte) bool {
	return len(start) >= 2 && digitValues[start[0]] < 10 && (start[1] == 4 || start[1] == 8) &&
		(len(start) == 2 || bytes.ContainsAny(start[2:3], "adr"))
}

func newSmalloclogSource(r *Reader, in *bufio.Reader) (source, error) {
	var header [2]byte
	if io.ReadFull(in, header[:]); header[0] != '3' {
		return nil, fmt.Errorf("smalloclog version %c is not the one that heaptape reads, 3", header[0])
	}
	r.catalog.Origin = Origin{Format: "smalloclog", Lacks: NoThreads | NoTimes | NoStacks}
	r.catalog.addOnlyThread()
	return &smalloclogSource{reader: r, in: in, wordSize: int(header[1]), offset: len(header)}, nil
}

func (s *smalloclogSource) read(events []Event) (_ []Event, err error) {
	n := 0
	for n < len(events) && err == nil {
		if events[n], err = s.next(); err == nil && s.reader.wants(1, 1) {
			n++
		}
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		s.reader.cut(fmt.Sprintf("in record %d", s.events+1))
		err = io.EOF
	} else if err != nil && err != io.EOF {
		err = fmt.Errorf("damaged in record %d, at byte %d: %w", s.events+1, s.offset, err)
	}
	return events[:n], err
}

func (s *smalloclogSource) next() (e Event, err error) {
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
	s.events++
	e.Thread, e.Position = 1, s.events
	return e, nil
}
