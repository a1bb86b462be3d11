package trace_test

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// oneChunk makes a whole trace, as docs/format.md says, of records that are each a tag and a short body.
func oneChunk(records ...string) []byte {
	var content []byte
	for _, record := range append(records, "\x0a") {
		content = append(append(content, record[0], byte(len(record)-1)), record[1:]...)
	}
	chunk := append(binary.LittleEndian.AppendUint32(nil, uint32(len(content))), content...)
	chunk = binary.LittleEndian.AppendUint32(chunk, crc32.Checksum(chunk, crc32.MakeTable(crc32.Castagnoli)))
	return append([]byte("HEAPTAPE\x01"), chunk...)
}

// version1Records has one of each catalog record. No two fields of one are equal, which pins their order.
var version1Records = []string{
	"\x01\x01f\x02\x03",
	"\x02\x01\x07\x00\x04\x05\x02\x09\x01\x01c",
	"\x03\x01\x01\x08\x01n",
	"\x04\x01p\x01b",
	"\x05\x01\x10",
	"\x06\x01\x01",
	"\x07\x01\x02\x03\x01s\x01f\x04",
	"\x08\x01w",
	"\x0b\x01\x03",
	"\x0c\x01\x02",
}

var version1Catalog = trace.Catalog{
	Origin:    trace.Origin{Format: "f", Lacks: 2, Started: 3},
	Processes: []trace.Process{{PID: 7, Start: 4, End: 5, Ending: 2, Status: 9, Command: []string{"c"}}},
	Threads:   []trace.Thread{{Process: 1, TID: 8, Name: "n"}},
	Modules:   []trace.Module{{Path: "p", BuildID: "b"}},
	Locations: []trace.Location{{Module: 1, Address: 0x10}},
	Stacks:    []trace.Stack{{Location: 1}},
	Symbols:   []trace.Symbol{{Module: 1, Start: 2, Size: 3, Name: "s", File: "f", Line: 4}},
	Warnings:  []trace.Warning{{Text: "w"}},
	Cuts:      []trace.Cut{{Stack: 1, Reason: 3}},
	Omissions: []trace.Omission{{Process: 1, Cause: 2}},
}

func TestBinaryOfEarlierAndLaterReleases(t *testing.T) {
	var later []string
	for _, record := range version1Records {
		if record[0] == 1 {
			record += "\x00" // the origin has gained the sampling interval since
		}
		later = append(later, record+"\x03new", "\xc8a new record")
	}
	for _, records := range [][]string{version1Records, later} {
		got := mustDecode(t, oneChunk(records...))
		testkit.Equal(t, "catalog, and complete", []any{*got.Catalog, got.Complete}, []any{version1Catalog, true})
	}
}

func TestARecordThatLacksARequiredFieldIsRefused(t *testing.T) {
	for i, record := range version1Records {
		for size := 1; size < len(record); size++ {
			_, err := testkit.Decode(oneChunk(append(version1Records[:i:i], record[:size])...))
			testkit.Contains(t, fmt.Sprint(err), "malformed")
		}
	}
}

func TestReaderRefusesUnsoundEvents(t *testing.T) {
	// events makes a record of two gaps, from its process, its shape, its thread and its ticks.
	events := func(process, shape, thread, ticks string) string {
		return "\x09" + process + "\x02\x01" + shape + "\x00\x00\x01" + thread + "\x02\x00\x02" + string(rune(len(ticks))) +
			"\x00\x02" + ticks + "\x00\x00"
	}
	number := func(n uint64) string { return string(binary.AppendUvarint(nil, n)) }
	const secondProcess = "\x02\x02\x00\x00\x00\x00\x00\x00\x00"
	for record, cause := range map[string]string{
		events("\x01", "\x07\x02", "\x01", "\x01\x05"):                     "<nil>",
		events("\x01", "\x0a\x00", "\x01", ""):                             "unknown kind 10",
		events("\x01", number(263)+"\x00", "\x01", ""):                     "unknown kind 263",
		events("\x01", "\x07\x04", "\x01", ""):                             "stack 2",
		events("\x02", "\x07\x00", "\x01", ""):                             "thread 1, which is not defined in its process",
		events("\x01", "\x07\x00", "\x01", "\x00\x05\x01"+number(1<<63-1)): "overflows",
		events("\x01", "\x07\x00", "\x01", "\x00\x06\x01"+number(1<<64-1)): "overflows",
	} {
		_, err := testkit.Decode(oneChunk(append(version1Records, secondProcess, record)...))
		testkit.Contains(t, fmt.Sprint(err), cause)
	}
}

func TestTextOfALaterReleaseReadsWithWarnings(t *testing.T) {
	got := mustDecode(t, []byte(`heaptape-text 1 flavour=3
module 1 note="a \" path=\"x\"" path="/a" pages=0x10
mapping 1 start=0x1000
malloc sise=3 label="two words" addr=0x10
malloc sise=4 addr=0x20
end calls=2
`))
	testkit.Equal(t, "what was read", []any{got.Modules[0].Path, calls(got), got.Complete},
		[]any{"/a", []string{"malloc t1 s0 @0 0>10 0/0", "malloc t1 s0 @0 0>20 0/0"}, true})
	warnings := strings.Join(got.Warnings, "\n")
	testkit.Contains(t, warnings, `line 2: module has no field "pages"`)
	testkit.Contains(t, warnings, "the first at line 3")
	testkit.Contains(t, warnings, `line 4: malloc has no field "sise"`)
	testkit.Equal(t, "warnings of one typo", strings.Count(warnings, "sise"), 1)
}
