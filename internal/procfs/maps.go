package procfs

import (
	"os"
	"strconv"
	"strings"
)

// A Region is a line of /proc/PID/maps.
type Region struct {
	Start, End, Offset uint64
	Readable           bool
	Device             string
	Inode              uint64
	Path               string // without DeletedMark
}

// DeletedMark follows, in /proc, the path of a file that has been deleted.
const DeletedMark = " (deleted)"

// SameFile says whether two regions map one file.
func (r Region) SameFile(other Region) bool {
	return r.Device == other.Device && r.Inode == other.Inode
}

// FileRegions lists a process's mappings of files, by address.
func FileRegions(pid int) (regions []Region) {
	text, _ := os.ReadFile(Path(pid, "maps"))
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6)
		if len(fields) < 6 || fields[4] == "0" {
			continue
		}
		number := func(text string, base int) uint64 { n, _ := strconv.ParseUint(text, base, 64); return n }
		start, end, _ := strings.Cut(fields[0], "-")
		regions = append(regions, Region{
			Start: number(start, 16), End: number(end, 16), Offset: number(fields[2], 16), Readable: strings.HasPrefix(fields[1], "r"),
			Device: fields[3], Inode: number(fields[4], 10), Path: strings.TrimSuffix(strings.TrimLeft(fields[5], " "), DeletedMark),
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
