package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/foreign"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
	"github.com/heaptape/heaptape/capture/trace/internal/unpack"
)

// recognise returns the source for a file's format.
func (r *Reader) recognise(content *unpack.Content) (source, error) {
	if content.Start != "" && len(content.Start) <= len(headerFrame) && strings.HasPrefix(headerFrame, content.Start) {
		return newChunkSource(r, &unpack.Content{Reader: bufio.NewReader(strings.NewReader(magic))}) // ours, cut inside its header
	}
	start, _ := content.Peek(len(magic))
	switch {
	case string(start) == magic:
		return newChunkSource(r, content)
	case foreign.IsSmalloclog(start):
		return newSmalloclogSource(r, content.Reader)
	}
	start, _ = content.Peek(foreign.SignatureSize)
	if err := foreign.RefuseBinary(start); err != nil {
		return nil, err
	}
	return newLineSource(r, content.Reader)
}

// A lineFormat is one text format, ours or another tool's.
type lineFormat struct {
	origin      Origin
	endLine     string // the line that ends a whole file, if there is one
	distinctive bool   // other text never holds one of its lines by chance
	newParser   func(*stepSource) lines.Parser
}

func lineFormats() []lineFormat {
	formats := []lineFormat{{origin: Origin{Format: "heaptape"}, endLine: textEnd, distinctive: true, newParser: newTextParser}}
	for _, format := range foreign.TextFormats() {
		formats = append(formats, lineFormat{
			origin:      Origin{Format: format.Name, Lacks: Lack(format.Lacks)},
			distinctive: format.Distinctive,
			newParser:   func(s *stepSource) lines.Parser { return format.NewParser(s.scanner, (*foreignSink)(s)) },
		})
	}
	return formats
}

// chooseLineFormat returns the format that recognises the most of a file's start. If none does, its
// error says what the file is instead, where that can be told.
func chooseLineFormat(scanner *lines.Scanner) (lineFormat, error) {
	sample, all := scanner.Sample()
	var best, remarked lineFormat
	bestScore := 0
	for _, format := range lineFormats() {
		tally := scanner.Try(func(scratch *lines.Scanner) lines.Parser {
			return format.newParser(&stepSource{reader: &Reader{}, scanner: scratch})
		})
		if tally.Score() > bestScore && (format.distinctive || !isChance(tally, sample, all)) {
			best, bestScore = format, tally.Score()
		}
		if tally.Remarks > 0 {
			remarked = format
		}
	}
	var err error
	switch {
	case bestScore > 0 && best.origin.Lacks&NoSizes != 0: // a/f
		err = foreign.RefuseMallocLab(sample)
	case bestScore > 0:
	case remarked.newParser != nil && !all: // its records may yet come
		best, err = remarked, foreign.RefuseText(sample)
	default:
		err = cmp.Or(foreign.RefuseText(sample), foreign.RefuseMallocLab(sample), foreign.RefuseValgrind(sample), scanner.Unrecognised())
	}
	return best, err
}

// isChance says whether the lines that a parser took are too few to show that a file is a trace.
// It is given the start of the file, and whether that is all of it.
func isChance(tally lines.Tally, sample []byte, all bool) bool {
	switch {
	case tally.Records == 0:
		return tally.Strays > tally.Wrong
	case tally.Strays > tally.Records && bytes.IndexByte(sample, 0) >= 0: // no text at all
		return true
	}
	return all && tally.Records <= 2 && tally.Strays > 10*tally.Records
}
