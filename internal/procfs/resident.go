package procfs

import (
	"encoding/binary"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Span is some addresses in a row.
type Span struct{ Start, End uint64 }

// Size returns its bytes.
func (s Span) Size() uint64 { return s.End - s.Start }

// Anonymous appends the spans of a region that are resident and no file's, in order.
func (m *PageMap) Anonymous(region Span, found []Span) ([]Span, error) {
	found, err := m.private(region, false, found)
	if err == errTooLarge {
		err = nil
	}
	return found, err
}

// Written returns the spans of a region that may hold what the process wrote, in order.
func (m *PageMap) Written(region Region) ([]Span, error) {
	if !region.Shared {
		return m.private(region.Span, true, nil)
	}
	const largestReadWhole = 64 << 20 // reading the rest would bring it all into memory
	if region.Size() <= largestReadWhole {
		return []Span{region.Span}, nil
	}
	return m.readAll(region.Span, func(entry uint64) bool { return entry&(presentBit|swappedBit) != 0 }, nil)
}

// The bits of a page's entry.
const presentBit, swappedBit, fileBit = 1 << 63, 1 << 62, 1 << 61

var errTooLarge = errors.New("a mapping of over 64 GiB needs Linux 6.7")

func (m *PageMap) private(region Span, swappedToo bool, found []Span) ([]Span, error) {
	if !m.cannotScan {
		scanned, err := m.scan(region, swappedToo, found)
		if !errors.Is(err, unix.ENOTTY) && !errors.Is(err, unix.EINVAL) {
			return scanned, err
		}
		m.cannotScan = true
	}
	return m.readAll(region, func(entry uint64) bool {
		return entry&fileBit == 0 && (entry&presentBit != 0 || swappedToo && entry&swappedBit != 0)
	}, found)
}

func extend(spans []Span, more Span) []Span {
	if last := len(spans) - 1; last >= 0 && spans[last].End == more.Start {
		spans[last].End = more.End
		return spans
	}
	return append(spans, more)
}

// scanRequest is the kernel's struct pm_scan_arg.
type scanRequest struct {
	size, flags, start, end, walkEnd uint64
	results                          *[scanResults]scanResult
	resultCount, mostPages           uint64
	inverted, required, anyOf, told  uint64
}

type scanResult struct {
	Span
	_ uint64 // its categories
}

const scanResults = 512

// scan asks by PAGEMAP_SCAN, which came with Linux 6.7, and takes no time over empty address space.
func (m *PageMap) scan(region Span, swappedToo bool, found []Span) ([]Span, error) {
	const pagemapScan, isFile, isPresent, isSwapped, isZeros = 0xc0606610, 1 << 2, 1 << 3, 1 << 4, 1 << 5
	request := scanRequest{
		size: uint64(unsafe.Sizeof(scanRequest{})), start: region.Start, end: region.End,
		results: (*[scanResults]scanResult)(unsafe.Pointer(&m.buffer[0])), resultCount: scanResults, mostPages: stretch,
		inverted: isFile | isZeros, required: isFile | isZeros, anyOf: isPresent, told: isPresent,
	}
	if swappedToo {
		request.anyOf |= isSwapped
	}
	for ; request.start < region.End; request.start = request.walkEnd {
		count, _, errno := unix.Syscall(unix.SYS_IOCTL, m.file.Fd(), pagemapScan, uintptr(unsafe.Pointer(&request)))
		if errno != 0 {
			return found, errno
		}
		for _, result := range request.results[:count] {
			found = extend(found, result.Span)
		}
	}
	return found, nil
}

// readAll reads an entry for each page, so it refuses a region that would take seconds. It cannot
// tell the kernel's shared page of zeros from a page of the process's own.
func (m *PageMap) readAll(region Span, wanted func(entry uint64) bool, found []Span) ([]Span, error) {
	const largestRegion = 64 << 30
	if region.Size() > largestRegion {
		return found, errTooLarge
	}
	pageSize := uint64(os.Getpagesize())
	for at := region.Start; at < region.End; {
		entries := m.buffer[:8*min((region.End-at)/pageSize, stretch)]
		if _, err := m.file.ReadAt(entries, int64(at/pageSize*8)); err != nil {
			return found, err
		}
		for ; len(entries) > 0; entries, at = entries[8:], at+pageSize {
			if wanted(binary.NativeEndian.Uint64(entries)) {
				found = extend(found, Span{at, at + pageSize})
			}
		}
	}
	return found, nil
}

// SharedBytes returns what is resident of a region of shared memory.
func (m *PageMap) SharedBytes(region Span) (bytes uint64, err error) {
	area := NewArea(region.Start, region.Size())
	for page := area.first; page < area.end && err == nil; page += stretch {
		var used uint16
		used, err = m.count(page, min(area.end-page, stretch))
		bytes += uint64(used) * uint64(os.Getpagesize())
	}
	return bytes, err
}
