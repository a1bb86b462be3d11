package trace

import "bytes"

// pageSlabBlock is the size of every block of an a/f trace.
const pageSlabBlock = 64

// The page-slab allocator's example prints "a 0xADDR" and "f 0xADDR". Further fields are ignored.
var pageSlabFormat = lineFormat{
	name: "a/f", lacks: NoThreads | NoTimes | NoStacks | NoSizes,
	newParser: func(s *lineSource) lineParser {
		s.catalog.addOnlyThread()
		return func(line []byte) error {
			letter := line[0] | 0x20
			if letter != 'a' && letter != 'f' || len(line) > 1 && line[1] != ' ' && line[1] != '\t' {
				return errForeign
			}
			f := fieldScanner{rest: skipSpace(line[1:])}
			text := f.rest
			addr := s.address(&f)
			// Without its 0x, only a long number is told from a sentence that starts with "a".
			if !hasHexPrefix(text) && len(text) > 1 && (f.err != nil || f.digits < 4 || !bytes.ContainsAny(text[:f.digits], "0123456789(")) {
				return errForeign
			}
			switch {
			case f.err != nil:
			case letter == 'a':
				s.emit(Malloc, 1, addr, pageSlabBlock)
			case addr != 0:
				s.emit(Free, 1, addr, 0)
			}
			return f.err
		}
	},
}
