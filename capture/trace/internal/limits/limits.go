// Package limits holds the bounds on a trace, which are the same in every format.
// docs/format.md lists them.
package limits

import "fmt"

const (
	Line         = 4 << 20  // bytes in a line of text
	StrayText    = 64 << 20 // bytes of text in a row that hold no record
	Chunk        = 32 << 20 // bytes of records in a chunk, decompressed
	String       = 1 << 20  // bytes in a string
	List         = 1 << 20  // items in a list
	StackDepth   = 8192     // frames in a stack
	Threads      = 1 << 22  // threads, and as many processes and modules
	Frames       = 1 << 26  // stacks, and as many locations, symbols, cuts and omissions
	Warnings     = 1 << 16  // warning records
	RecordEvents = 1 << 20  // events in one record
)

// The bounds on what a trace is packed in.
const (
	Window        = 2 << 30   // bytes in a zstd window
	FreeWindow    = 128 << 20 // bytes of it that any frame may use
	WindowPerByte = 4096      // bytes of it that a frame may use for each of its own so far, if that is more
	ZipDirectory  = 1 << 20   // bytes in a zip's directory
	ZipFiles      = 64        // files in a zip, but for directories and litter
)

// The errors for limits that more than one format checks.
var (
	ErrLongString = fmt.Errorf("a string is longer than the limit of %d bytes", String)
	ErrLongList   = fmt.Errorf("a list is longer than the limit of %d items", List)
	ErrLongLine   = fmt.Errorf("longer than the limit of %d bytes", Line)
)
