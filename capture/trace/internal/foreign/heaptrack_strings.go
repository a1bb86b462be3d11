package foreign

import (
	"bytes"
	"cmp"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// heaptrack's strings may hold spaces, and are not quoted. File version 3 puts each one's length
// before it; in version 2 only the rest of the line shows where one ends.

// lastString reads a string that ends its line.
func (p *heaptrackParser) lastString(f *lines.Fields) string {
	if p.sized {
		return takeString(f, f.Hex("string's length"))
	}
	return takeString(f, uint64(len(f.Rest)))
}

// moduleName reads the path that opens an "m" line.
func (p *heaptrackParser) moduleName(f *lines.Fields) (string, error) {
	if p.sized || string(f.Rest) == "-" {
		return p.lastString(f), nil
	}
	length := modulePathLength(f.Rest)
	if length == 0 && p.scanner.Whole() {
		return "", lines.ErrStray
	}
	return takeString(f, uint64(length)), nil
}

func takeString(f *lines.Fields, size uint64) string {
	if size > limits.String {
		f.Err = cmp.Or(f.Err, limits.ErrLongString)
		return ""
	}
	text := f.Rest[:min(size, uint64(len(f.Rest)))] // shorter if it began or ended with a space
	f.Rest = lines.SkipSpace(f.Rest[len(text):])
	return string(text)
}

// modulePathLength finds the end of the path in "PATH BASE START SIZE START SIZE...", or returns zero.
// The path's last words may look like numbers, as in "/opt/app 2", so it takes the longest tail that
// could describe a module: a base on a page boundary, then segments in rising order.
func modulePathLength(text []byte) (length int) {
	const smallestPage = 4096
	var tail []uint64 // the numbers, from the last
	for {
		space := bytes.LastIndexAny(text, " \t")
		word := lines.Fields{Rest: text[space+1:]}
		number := word.Hex("")
		if space < 0 || word.Err != nil {
			return length
		}
		text, tail = bytes.TrimRight(text[:space], " \t"), append(tail, number)
		n := len(tail)
		if n%2 == 1 && (number%smallestPage == 0 || length == 0) {
			length = len(text)
		}
		if n%2 == 0 && n > 2 && (tail[n-2] == 0 || number+tail[n-2] > tail[n-3]) {
			return length // as a segment, this pair would be empty or run into the next
		}
	}
}
