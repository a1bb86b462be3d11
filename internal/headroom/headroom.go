// Package headroom says how much more memory a process can take.
package headroom

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/internal/procfs"
)

// Bytes returns what the machine can spare, or what is left of a control group's limit if that is
// less. File cache counts as available, since the kernel reclaims it before it kills anything.
func Bytes() uint64 { return under(os.DirFS("/")) }

// A hierarchy is where one version of control groups keeps a group's figures.
type hierarchy struct {
	mount        string
	limit, usage string // files
	cachePrefix  string // of the keys in memory.stat that count the groups below too
}

var (
	version1 = hierarchy{"sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"}
	version2 = hierarchy{"sys/fs/cgroup", "memory.max", "memory.current", ""}
)

const unlimited = 1 << 62

func under(root fs.FS) uint64 {
	info, _ := fs.ReadFile(root, "proc/meminfo")
	available := cmp.Or(procfs.Sizes(info).Bytes("MemAvailable"), unlimited)
	eachLimit(root, "self", func(h hierarchy, directory string, limit uint64) {
		used, _ := number(root, path.Join(directory, h.usage))
		used -= min(used, h.fileCache(root, directory))
		available = min(available, limit-min(limit, used))
	})
	return available
}

// Limit returns the least that any control group of a process's allows, or zero if none has a limit.
func Limit(pid int) uint64 { return limitUnder(os.DirFS("/"), strconv.Itoa(pid)) }

func limitUnder(root fs.FS, process string) uint64 {
	least := uint64(unlimited)
	eachLimit(root, process, func(_ hierarchy, _ string, limit uint64) { least = min(least, limit) })
	return least % unlimited
}

// eachLimit visits a process's group, and those above it. In a container the lower directories may be
// missing, as the mount is then the container's own group.
func eachLimit(root fs.FS, process string, visit func(h hierarchy, directory string, limit uint64)) {
	groups, _ := fs.ReadFile(root, path.Join("proc", process, "cgroup"))
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":") // number:controllers:group
		controllers, group, _ := strings.Cut(rest, ":")
		h := version2
		if slices.Contains(strings.Split(controllers, ","), "memory") {
			h = version1
		} else if controllers != "" {
			continue
		}
		for group = path.Clean("/" + group); ; group = path.Dir(group) {
			directory := path.Join(h.mount, group)
			if limit, ok := number(root, path.Join(directory, h.limit)); ok {
				visit(h, directory, limit)
			}
			if group == "/" {
				break
			}
		}
	}
}

// fileCache leaves out tmpfs and shared memory, which "file" and "cache" count but which cannot be dropped.
func (h hierarchy) fileCache(root fs.FS, directory string) (bytes uint64) {
	stat, _ := fs.ReadFile(root, path.Join(directory, "memory.stat"))
	for line := range strings.Lines(string(stat)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		if key == h.cachePrefix+"active_file" || key == h.cachePrefix+"inactive_file" {
			n, _ := strconv.ParseUint(value, 10, 64)
			bytes += n
		}
	}
	return bytes
}

// number reads a file that holds one. A limit of "max" is none.
func number(root fs.FS, name string) (n uint64, ok bool) {
	text, _ := fs.ReadFile(root, name)
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	return n, err == nil
}
