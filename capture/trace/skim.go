package trace

import (
	"encoding/binary"
	"io"
	"slices"
)

// Skim is like Only(0), and quicker still. It leaves most events compressed, and so checks no chunk's
// checksum. It is for a first look at a trace that will then be read.
func (r *Reader) Skim() {
	r.Only(0)
	if s, ok := r.source.(*chunkSource); ok {
		s.skims = true
	}
}

// skimChunk returns a chunk's records, with each of events cut short after its count. The reader is at the
// first of them, and is left after the checksum.
func (s *chunkSource) skimChunk(size int) ([]byte, error) {
	const longestHead, checksumSize = 1 + 3*binary.MaxVarintLen64, 4 // a tag, a size, a process and a count
	records := s.skimmed[:0]
	for left := size; left > 0; {
		if stacks := s.bufferedStacks(left); len(stacks) > 0 {
			records, left = append(records, stacks...), left-len(stacks)
			s.in.Discard(len(stacks))
			continue
		}
		head, err := s.in.Peek(min(left, longestHead))
		if err != nil {
			return nil, err
		}
		body := cursor{data: head[1:]}
		length := body.number()
		start := len(head) - len(body.data)
		if body.err != nil || length > uint64(left-start) {
			return nil, errMalformed
		}
		whole := start + int(length)
		left -= whole
		if head[0] != tagEvents {
			records = slices.Grow(records, whole)[:len(records)+whole]
			_, err = io.ReadFull(s.in, records[len(records)-whole:])
		} else if records = appendRecord(records, tagEvents, head[start:min(len(head), whole)]); left > 0 {
			err = s.in.Skip(whole)
		} else { // the checksum shares a frame with the last column
			return records, s.in.Skip(whole + checksumSize)
		}
		if err != nil {
			return nil, err
		}
	}
	return records, s.in.Skip(checksumSize)
}

// bufferedStacks returns the records of stacks that come next, as far as they have been decompressed.
func (s *chunkSource) bufferedStacks(most int) []byte {
	buffered, _ := s.in.Peek(min(most, s.in.Buffered()))
	end := 0
	for length := shortRecord(buffered); length > 0 && buffered[end] == tagStack; length = shortRecord(buffered[end:]) {
		end += length
	}
	return buffered[:end]
}
