// Package foreign parses other tools' traces, one format to a file, and tells a [Sink] what is in
// them. docs/other-tools.md describes the formats.
package foreign

import (
	"math"
	"math/bits"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// A TextFormat is a format made of lines.
type TextFormat struct {
	Name  string
	Lacks Lack
	// Distinctive says that other text never holds a line of this format by chance.
	Distinctive bool
	// NewParser returns the parser for one file, whose lines the scanner will give it.
	NewParser func(*lines.Scanner, Sink) lines.Parser
}

// TextFormats lists the formats made of lines. Of two that fit a file equally, the first is taken.
func TextFormats() []TextFormat {
	return []TextFormat{heaptrackFormat, valgrindFormat, androidFormat, mtraceFormat, pageSlabFormat}
}

// The IDs in a format that does not tell processes or threads apart.
const (
	onlyProcess ProcessID = 1
	onlyThread  ThreadID  = 1
)

// addOnlyThread defines onlyProcess and onlyThread. A table's first entry is within every limit.
func addOnlyThread(sink Sink) {
	sink.AddProcess(0, nil)
	sink.AddThread(onlyProcess, 0)
}

// splitCommand returns the words of a command line that a tool printed without quoting.
func splitCommand(text []byte) []string {
	return strings.Fields(string(text[:min(len(text), limits.String)]))
}

// moduleTable gives each path one module.
type moduleTable map[string]ModuleID

// id returns a path's module, which it adds if it is new. An empty path has none.
func (t moduleTable) id(sink Sink, path string) (ModuleID, error) {
	if id := t[path]; id != 0 || path == "" {
		return id, nil
	}
	id, err := sink.AddModule(path)
	t[path] = id
	return id, err
}

// product is a calloc's size.
func product(count, size uint64) uint64 {
	if high, low := bits.Mul64(count, size); high == 0 {
		return low
	}
	return math.MaxUint64
}
