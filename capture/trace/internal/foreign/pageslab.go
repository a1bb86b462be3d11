package foreign

import (
	"bytes"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// pageSlabBlock is the size of every block of an a/f trace.
const pageSlabBlock = 64

// The page-slab allocator's example prints "a 0xADDR" and "f 0xADDR". Further fields are ignored.
var pageSlabFormat = TextFormat{
	Name: "a/f", Lacks: NoThreads | NoTimes | NoStacks | NoSizes,
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		addOnlyThread(sink)
		return func(line []byte) error {
			letter := line[0] | 0x20 // in lower case
			if letter != 'a' && letter != 'f' || len(line) > 1 && line[1] != ' ' && line[1] != '\t' {
				return lines.ErrStray
			}
			f := lines.Fields{Rest: lines.SkipSpace(line[1:])}
			text := f.Rest
			addr := s.Address(&f)
			// Without its 0x, only a long number is told from a sentence that starts with "a".
			if !lines.HasHexPrefix(text) && len(text) > 1 && !isLongNumber(text, &f) {
				return lines.ErrStray
			}
			switch {
			case f.Err != nil:
			case letter == 'a':
				sink.Event(Event{Kind: Malloc, Thread: onlyThread, Addr: addr, Size: pageSlabBlock})
			case addr != 0:
				sink.Event(Event{Kind: Free, Thread: onlyThread, Addr: addr})
			}
			return f.Err
		}
	},
}

// isLongNumber says whether what f has just read from text is an address, and no word such as "face".
func isLongNumber(text []byte, f *lines.Fields) bool {
	return f.Err == nil && f.Digits >= 4 && bytes.ContainsAny(text[:f.Digits], "0123456789(")
}
