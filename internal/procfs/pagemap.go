package procfs

import (
	"encoding/binary"
	"os"
)

// A PageMap says which of a process's pages are in use. Reading it touches none of them.
type PageMap struct {
	file       *os.File
	buffer     []byte
	cannotScan bool // the kernel is too old
}

// OpenPageMap needs the right to read the process's memory.
func OpenPageMap(pid uint32) (*PageMap, error) {
	file, err := os.Open(Path(pid, "pagemap"))
	return &PageMap{file: file, buffer: make([]byte, 8*stretch)}, err
}

// Close releases the file.
func (m *PageMap) Close() { m.file.Close() }

// A stretch is as many pages as are read at a time. The kernel holds the process's memory lock meanwhile.
const stretch = 4096

// An Area is some addresses that are looked at again and again.
type Area struct {
	first, end uint64   // pages
	used       []uint16 // the pages in use in each stretch, when it was last read
	turn       int      // the stretch at which reading the empty ones goes on
}

// NewArea takes bytes.
func NewArea(start, size uint64) Area {
	pageSize := uint64(os.Getpagesize())
	return Area{first: start / pageSize, end: (start + size + pageSize - 1) / pageSize}
}

// InUse returns the bytes of an area's pages that are resident or swapped out. A page that has only
// been read is the kernel's shared page of zeros, and counts too.
//
// Reading an empty gigabyte takes milliseconds. So only a few of the stretches that were empty are
// read each time, in turn, and those that border on pages in use, where writing is likely to go on.
func (m *PageMap) InUse(a *Area) (bytes uint64, err error) {
	const emptyOnesRead = 2
	if a.used == nil {
		a.used = make([]uint16, (a.end-a.first+stretch-1)/stretch)
	}
	last, turn := len(a.used)-1, a.turn
	a.turn = (turn + emptyOnesRead) % len(a.used)
	for i := range a.used {
		hasTurn := (i-turn+len(a.used))%len(a.used) < emptyOnesRead
		borders := i == 0 || i == last || a.used[i-1] > 0 || a.used[i+1] > 0
		if a.used[i] < stretch && (a.used[i] > 0 || hasTurn || borders) {
			from := a.first + uint64(i)*stretch
			a.used[i], err = m.count(from, min(a.end-from, stretch))
			if err != nil {
				return 0, err
			}
		}
		bytes += uint64(a.used[i]) * uint64(os.Getpagesize())
	}
	return bytes, nil
}

func (m *PageMap) count(first, pages uint64) (used uint16, err error) {
	entries := m.buffer[:8*pages]
	if _, err := m.file.ReadAt(entries, int64(8*first)); err != nil {
		return 0, err
	}
	for ; len(entries) > 0; entries = entries[8:] {
		if binary.NativeEndian.Uint64(entries)&(presentBit|swappedBit) != 0 {
			used++
		}
	}
	return used, nil
}
