package foreign

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
)

// What to do about a file that heaptape does not read.
const (
	recordInstead = "record the program with `heaptape record`"
	holdsNoCalls  = "it holds totals, and not each call; " + recordInstead
	unpackFirst   = "unpack the trace first"
)

func refusal(what, remedy string) error {
	return fmt.Errorf("this is %s, not a trace that heaptape reads; %s", what, remedy)
}

// SignatureSize is how much of a file RefuseBinary needs.
const SignatureSize = 512

// A signature is bytes that show what a file is.
type signature struct {
	offset       int
	magic        string
	what, remedy string
}

const lz4Magic = "\x04\x22\x4d\x18"

var signatures = []signature{
	{0, "\x7fELF", "an ELF file (a program, a library or a core)", "to trace a program, run `heaptape record PROGRAM`"},
	{0, "PAR1", "a Parquet file", "give the trace that it was exported from"},
	{0, "memray\x00", "a memray capture", "read it with memray, or " + recordInstead},
	{0, "PERFILE2", "a perf recording", recordInstead},
	{0, "JAVA PROFILE ", "a Java heap dump", recordInstead},
	{0, "SQLite format 3\x00", "an SQLite database", recordInstead},
	{257, "ustar\x00", "a tar archive", "unpack it, or pipe it through `tar -xOf FILE NAME`"},
	{257, "ustar  \x00", "a tar archive", "unpack it, or pipe it through `tar -xOf FILE NAME`"},
	{0, "\xfd7zXZ\x00", "an xz file", "pipe it through `xz -dc`"},
	{0, "\x5d\x00\x00", "an lzma file", "pipe it through `xz -dc`"},
	{0, "BZh", "a bzip2 file", "pipe it through `bzip2 -dc`"},
	{0, lz4Magic, "an lz4 file", "pipe it through `lz4 -dc`"},
	{0, "7z\xbc\xaf\x27\x1c", "a 7z archive", unpackFirst},
	{0, "Rar!\x1a\x07", "a RAR archive", unpackFirst},
	// These have been unpacked once already.
	{0, "PK\x03\x04", "a zip inside another archive", unpackFirst},
	{0, "\x1f\x8b", "gzip inside other compression", unpackFirst},
	{0, "\x28\xb5\x2f\xfd", "zstd inside zstd", "pipe it through `zstd -dc`"},
}

// RefuseBinary names a binary file that is no trace, by its first bytes once it is unpacked. Such a
// file may well hold lines of a trace, as an archive does, so this comes before any search for them.
func RefuseBinary(start []byte) error {
	if bytes.HasPrefix(start, []byte(lz4Magic)) && bytes.Contains(start[:min(len(start), 40)], []byte("memray")) {
		return RefuseBinary([]byte("memray\x00")) // memray compresses its captures unless told not to
	}
	for _, s := range signatures {
		if strings.HasPrefix(string(start[min(s.offset, len(start)):]), s.magic) {
			return refusal(s.what, s.remedy)
		}
	}
	switch {
	case isPprof(start):
		return refusal("a pprof profile", "open it with `go tool pprof`; "+holdsNoCalls)
	case isBytehound(start):
		return refusal("probably a bytehound capture", "read it with bytehound, or "+recordInstead)
	}
	return nil
}

// isPprof looks for a sample type or a period type among a protocol buffer's first fields. Each is
// a short message of two numbers.
func isPprof(data []byte) bool {
	const number, message = 0, 2 // wire types
	const sampleType, periodType = 1, 11
	for range 8 {
		if len(data) < 2 {
			return false
		}
		field, wire := data[0]>>3, data[0]&7
		value, n := binary.Uvarint(data[1:])
		if n <= 0 || field == 0 || field > 15 {
			return false
		}
		data = data[1+n:]
		switch {
		case wire == number:
		case wire != message || value > uint64(len(data)):
			return false
		case (field == sampleType || field == periodType) && value >= 4 && value <= 8:
			return data[0] == 1<<3 && bytes.IndexByte(data[:value], 2<<3) > 0
		default:
			data = data[value:]
		}
	}
	return false
}

// isBytehound recognises the head of its first chunk, for it has no magic: 1 if the chunk is
// compressed or else 2, and a length of about 512 KiB at most.
func isBytehound(start []byte) bool {
	if len(start) < 16 || start[0] != 1 && start[0] != 2 {
		return false
	}
	length := binary.LittleEndian.Uint32(start[1:])
	return length >= 16 && length < 1<<20
}
