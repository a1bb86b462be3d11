package capture

import (
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
)

// A processImage is what a running process has mapped of one file.
type processImage struct {
	path    string // where the file is, or last was
	link    string // to it, in map_files
	regions []procfs.Region
	memory  *os.File // nil if we may not read it
}

func regionAt(regions []procfs.Region, address uint64) int {
	return slices.IndexFunc(regions, func(r procfs.Region) bool { return r.Start <= address && address < r.End })
}

// findProcessImage returns the image that holds an address, or nil.
func findProcessImage(pid uint32, address uint64) *processImage {
	regions := procfs.FileRegions(int(pid))
	i := regionAt(regions, address)
	if i < 0 {
		return nil
	}
	held := regions[i]
	image := &processImage{path: held.Path, link: procfs.Path(pid, fmt.Sprintf("map_files/%x-%x", held.Start, held.End))}
	for i > 0 && regions[i].Offset != 0 { // back to the file's header
		i--
	}
	image.regions = slices.DeleteFunc(regions[i:], func(r procfs.Region) bool { return !r.SameFile(held) })
	image.memory, _ = os.Open(procfs.Path(pid, "mem"))
	return image
}

// ReadAt reads by offset in the file.
func (p *processImage) ReadAt(to []byte, offset int64) (done int, err error) {
	for done < len(to) && err == nil {
		at := uint64(offset) + uint64(done)
		i := slices.IndexFunc(p.regions, func(r procfs.Region) bool { return r.Readable && at-r.Offset < r.End-r.Start })
		if i < 0 {
			return done, io.ErrUnexpectedEOF
		}
		address := p.regions[i].Start + at - p.regions[i].Offset
		part := to[done:][:min(uint64(len(to)-done), p.regions[i].End-address)]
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
	own := procfs.FileRegions(procfs.Self())
	i := regionAt(own, uint64(uintptr(unsafe.Pointer(&page[0]))))
	return i >= 0 && own[i].SameFile(p.regions[0])
}

func (p *processImage) close() { p.memory.Close() }
