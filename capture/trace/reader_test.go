package trace_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func TestOnlyKeepsOneProcessAndCountsAll(t *testing.T) {
	valgrind := []byte("--1-- free(0x10)\n--2-- free(0x20)\n--3-- free(0x30)\n") // a fork adds a gap
	var converted bytes.Buffer
	reader, _ := trace.NewReader(bytes.NewReader(valgrind))
	trace.Convert(&converted, reader)
	for _, file := range [][]byte{valgrind, converted.Bytes(), dump(t, valgrind)} {
		for process, want := range [][]uint64{{}, {0x10}, {0, 0x20}, {0, 0x30}} {
			reader, _ := trace.NewReader(bytes.NewReader(file))
			reader.Only(trace.ProcessID(process))
			var addresses []uint64
			for reader.Scan() {
				for _, e := range reader.Events() {
					addresses = append(addresses, e.Addr)
				}
			}
			testkit.Equal(t, "addresses", addresses, want)
			testkit.Equal(t, "counts", []uint64{reader.Count(1), reader.Count(2), reader.Count(3), reader.Count(4)}, []int{1, 2, 2, 0})
		}
	}
}

func TestPositionsAndLines(t *testing.T) {
	for file, want := range map[string][]uint64{ // the last event's position, the lines, and the strays
		"$ run\n\na 0x10\nf 0x10\n":      {4, 3, 1},
		"heaptape-text 1\n\ngap\nend\n":  {3, 3, 0},
		smalloclog('d', 0x10, 'd', 0x20): {2, 0, 0},
	} {
		reader, _ := trace.NewReader(strings.NewReader(file))
		var last uint64
		for reader.Scan() {
			last = reader.Events()[len(reader.Events())-1].Position
		}
		read, skipped := reader.Lines()
		testkit.Equal(t, file, []uint64{last, read, skipped}, want)
	}
}

func TestTheLimitOnStrayTextStartsAfreshAtEachRecord(t *testing.T) {
	stretch := compressed("a 0x10\nf 0x10\n"+strings.Repeat(longestString+"\n", 8), asZstd)
	testkit.Equal(t, "events", len(mustDecode(t, []byte(strings.Repeat(stretch, 9))).Events), 18)
}

func TestConvertKeepsAWarningThatTheCallerAdded(t *testing.T) {
	reader, _ := trace.NewReader(strings.NewReader("a 0x10\nhello\n"))
	reader.Catalog().Warnings = []trace.Warning{{Text: "the caller's"}}
	var converted bytes.Buffer
	trace.Convert(&converted, reader)
	reader, _ = trace.NewReader(&converted)
	reader.Catalog().Warnings = []trace.Warning{{Text: "another's"}}
	for reader.Scan() {
	}
	testkit.Contains(t, strings.Join(reader.Warnings(), "; "), "another's; the caller's; in the original, skipped 1 of 2 lines")
}
