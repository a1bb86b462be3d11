package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"reflect"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/unpack"
)

// chunkSource reads our own binary format, after decompression.
type chunkSource struct {
	reader  *Reader
	in      *unpack.Content
	chunk   bytes.Buffer
	number  int    // of the current chunk, from 1
	records cursor // what is left of it
	decoder eventDecoder
	events  uint64 // how many have been passed
	ended   bool   // the end record has been read

	skims   bool   // see Reader.Skim
	skimmed []byte // kept only for its space
}

func newChunkSource(r *Reader, in *unpack.Content) (source, error) {
	header, _ := in.Peek(len(magic) + 1)
	if len(header) > len(magic) && !isKnownVersion(uint64(header[len(magic)])) {
		return nil, unknownVersion(uint64(header[len(magic)]))
	}
	in.Discard(len(header))
	r.catalog.Origin.Format = "heaptape"
	return &chunkSource{reader: r, in: in}, nil
}

func isKnownVersion(found uint64) bool { return found == firstVersion || found == sampledVersion }

func unknownVersion(found uint64) error {
	return fmt.Errorf("trace format version %d is not one that this heaptape reads (it reads up to version %d); use a newer heaptape",
		found, sampledVersion)
}

func (s *chunkSource) read(events []Event) ([]Event, error) {
	n, err := s.next(events)
	switch {
	case err == nil || err == io.EOF:
		return events[:n], err
	case errors.Is(err, io.ErrUnexpectedEOF):
		s.reader.cut(fmt.Sprintf("after chunk %d and event %d", s.number-1, s.events))
		return events[:0], io.EOF
	}
	return events[:0], fmt.Errorf("damaged in chunk %d, after event %d: %w", s.number, s.events, err)
}

func (s *chunkSource) next(events []Event) (int, error) {
	for s.decoder.remaining == 0 {
		step := s.nextRecord
		if len(s.records.data) == 0 {
			step = s.nextChunk
		}
		if err := step(); err != nil {
			return 0, err
		}
	}
	events = events[:min(len(events), s.decoder.remaining)]
	if err := s.decoder.read(events, s.events+1); err != nil {
		return 0, err
	}
	s.events += uint64(len(events))
	return len(events), nil
}

func (s *chunkSource) nextChunk() error {
	s.number++
	length, err := s.in.Peek(4)
	switch {
	case s.ended && len(length) > 0:
		return errors.New("more data follows the end of the trace")
	case err == io.EOF && !s.ended:
		return io.ErrUnexpectedEOF
	case err != nil:
		return err
	}
	size := int64(binary.LittleEndian.Uint32(length))
	if err := checkChunkSize(size); err != nil {
		return err
	}
	var records []byte
	if s.skims {
		s.in.Discard(4)
		records, err = s.skimChunk(int(size))
		s.skimmed = records
	} else {
		records, err = s.readChunk(size)
	}
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	s.records = cursor{data: records}
	return err
}

func (s *chunkSource) readChunk(size int64) ([]byte, error) {
	s.chunk.Reset()
	if _, err := io.CopyN(&s.chunk, s.in, 4+size+4); err != nil {
		return nil, err
	}
	chunk := s.chunk.Bytes()
	if crc32.Checksum(chunk[:4+size], castagnoli) != binary.LittleEndian.Uint32(chunk[4+size:]) {
		return nil, errors.New("the checksum does not match")
	}
	return chunk[4 : 4+size], nil
}

func (s *chunkSource) nextRecord() error {
	catalog := &s.reader.catalog
	if s.records.data = catalog.addUsualStacks(s.records.data); len(s.records.data) == 0 {
		return nil
	}
	tag := s.records.take(1)[0]
	data := s.records.bytes()
	if s.records.err != nil {
		return s.records.err
	}
	body := &cursor{data: data}
	switch tag {
	case tagOrigin:
		body.fields(originLayout, reflect.ValueOf(&catalog.Origin).Elem())
	case tagEnd:
		s.ended = true
	case tagEvents:
		return s.startEvents(body)
	}
	for t := range tableCount {
		if tables[t].tag == tag {
			return s.readEntry(t, body)
		}
	}
	return body.err // none for a record of a later release, which is skipped
}

func (s *chunkSource) readEntry(t tableID, body *cursor) error {
	catalog := &s.reader.catalog
	id := catalog.nextID(t)
	if tables[t].mutable {
		id = body.number()
	}
	entry := t.newEntry(&catalog.Catalog)
	body.fields(tables[t].layout, entry)
	if body.err != nil {
		return body.err
	}
	if stack, ok := entry.Addr().Interface().(*Stack); ok {
		*stack = relativeStack(StackID(id), *stack)
	}
	return catalog.put(t, id, entry)
}

func (s *chunkSource) startEvents(body *cursor) error {
	process, count := body.number(), body.number()
	catalog := &s.reader.catalog
	if process == 0 || process > uint64(len(catalog.Processes)) || count > limits.RecordEvents {
		return errMalformed
	}
	if !s.reader.wants(ProcessID(process), count) {
		s.events += count
		return nil
	}
	return s.decoder.start(body, ProcessID(process), int(count), &catalog.rules)
}
