package capture

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
)

// A processImage is what a running process has mapped of one file.
type processImage struct {
	path    string // where the file is, or last was
	link    string // to it, in map_files
	regions []region
	memory  *os.File // nil if we may not read it
}

// A region is a line of /proc/PID/maps.
type region struct {
	start, end, offset uint64
	readable           bool
	file               string // the device and the inode
	path               string
}

const deletedMark = " (deleted)"

// fileRegions lists a process's mappings of files, by address.
func fileRegions(mapsPath string) (regions []region) {
	text, _ := os.ReadFile(mapsPath)
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6)
		if len(fields) < 6 || fields[4] == "0" {
			continue
		}
		number := func(text string) uint64 { n, _ := strconv.ParseUint(text, 16, 64); return n }
		start, end, _ := strings.Cut(fields[0], "-")
		regions = append(regions, region{
			start: number(start), end: number(end), offset: number(fields[2]), readable: strings.HasPrefix(fields[1], "r"),
			file: fields[3] + " " + fields[4], path: strings.TrimSuffix(strings.TrimLeft(fields[5], " "), deletedMark),
		})
	}
	return regions
}

func regionAt(regions []region, address uint64) int {
	return slices.IndexFunc(regions, func(r region) bool { return r.start <= address && address < r.end })
}

// findProcessImage returns the image that holds an address, or nil.
func findProcessImage(pid uint32, address uint64) *processImage {
	regions := fileRegions(procfs.Path(pid, "maps"))
	i := regionAt(regions, address)
	if i < 0 {
		return nil
	}
	held := regions[i]
	image := &processImage{path: held.path, link: procfs.Path(pid, fmt.Sprintf("map_files/%x-%x", held.start, held.end))}
	for i > 0 && regions[i].offset != 0 { // back to the file's header
		i--
	}
	image.regions = slices.DeleteFunc(regions[i:], func(r region) bool { return r.file != held.file })
	image.memory, _ = os.Open(procfs.Path(pid, "mem"))
	return image
}

// ReadAt reads by offset in the file.
func (p *processImage) ReadAt(to []byte, offset int64) (done int, err error) {
	for done < len(to) && err == nil {
		at := uint64(offset) + uint64(done)
		i := slices.IndexFunc(p.regions, func(r region) bool { return r.readable && at-r.offset < r.end-r.start })
		if i < 0 {
			return done, io.ErrUnexpectedEOF
		}
		address := p.regions[i].start + at - p.regions[i].offset
		part := to[done:][:min(uint64(len(to)-done), p.regions[i].end-address)]
		var n int
		n, err = p.memory.ReadAt(part, int64(address))
		done += n
	}
	return done, err
}

// isOf says whether this is an image of a file. On overlayfs and btrfs, stat and maps number a file
// differently, so we map it too and compare like with like.
func (p *processImage) isOf(file *os.File) bool {
	page, err := syscall.Mmap(int(file.Fd()), 0, 1, syscall.PROT_READ, syscall.MAP_PRIVATE)
	if err != nil {
		return false
	}
	defer syscall.Munmap(page)
	own := fileRegions("/proc/self/maps")
	i := regionAt(own, uint64(uintptr(unsafe.Pointer(&page[0]))))
	return i >= 0 && own[i].file == p.regions[0].file
}

func (p *processImage) close() { p.memory.Close() }
