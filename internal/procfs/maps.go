package procfs

import (
	"os"
	"slices"
	"strconv"
	"strings"
)

// A Region is a line of /proc/PID/maps.
type Region struct {
	Span
	Offset                                 uint64
	Readable, Writable, Executable, Shared bool
	Accessible                             bool // in any way
	Device                                 string
	Inode                                  uint64
	Path                                   string // without DeletedMark
}

// DeletedMark follows, in /proc, the path of a file that has been deleted.
const DeletedMark = " (deleted)"

// SameFile says whether two regions map one file.
func (r Region) SameFile(other Region) bool {
	return r.Device == other.Device && r.Inode == other.Inode
}

// FileRegions lists a process's mappings of files, by address.
func FileRegions(pid int) []Region {
	return slices.DeleteFunc(Regions(pid), func(r Region) bool { return r.Inode == 0 })
}

// Regions lists all its mappings, by address.
func Regions(pid int) []Region {
	text, _ := os.ReadFile(Path(pid, "maps"))
	return parseRegions(string(text))
}

// parseRegions lets a later line replace those that it overlaps. The kernel repeats a region that
// grows or merges between two reads.
func parseRegions(text string) (regions []Region) {
	for line := range strings.Lines(text) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6)
		if len(fields) < 6 {
			continue
		}
		number := func(text string, base int) uint64 { n, _ := strconv.ParseUint(text, base, 64); return n }
		start, end, _ := strings.Cut(fields[0], "-")
		for len(regions) > 0 && regions[len(regions)-1].End > number(start, 16) {
			regions = regions[:len(regions)-1]
		}
		regions = append(regions, Region{
			Span: Span{number(start, 16), number(end, 16)}, Offset: number(fields[2], 16),
			Readable: strings.Contains(fields[1], "r"), Writable: strings.Contains(fields[1], "w"), Executable: strings.Contains(fields[1], "x"), Shared: strings.Contains(fields[1], "s"),
			Accessible: !strings.HasPrefix(fields[1], "---"),
			Device:     fields[3], Inode: number(fields[4], 10), Path: strings.TrimSuffix(strings.TrimLeft(fields[5], " "), DeletedMark),
		})
	}
	return regions
}

// MappedInode returns the inode of a file that a process has mapped, given how its name starts, or zero.
func MappedInode(pid int, prefix string) uint64 {
	for _, region := range FileRegions(pid) {
		if strings.HasPrefix(region.Path, prefix) {
			return region.Inode
		}
	}
	return 0
}
