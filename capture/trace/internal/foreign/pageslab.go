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
			if !lines.HasHexPrefix(text) && !isBareAddress(text, &f) {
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

// isBareAddress says whether what f has just read from text, which has no 0x, was meant as an address.
// It must be told from a word such as "face", and from the numbers in "a 2024 study" and "a 1000 64".
func isBareAddress(text []byte, f *lines.Fields) bool {
	switch {
	case len(text) == 0 || string(text) == "0": // missing, null, or cut
		return true
	case f.Err != nil || !bytes.ContainsAny(text[:f.Digits], "0123456789("):
		return false
	}
	return f.Digits >= 7 || f.Digits >= 4 && (!f.More() || text[0] == '(')
}
