package symbols

import (
	"cmp"
	"encoding/gob"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/elffile"
)

// Reading a large program's debug information takes longer than the rest of a report. So what has been
// found for a build is kept in the user's cache, and a later report on it reads only for new addresses.

const (
	cacheVersion = 1
	slowEnough   = 30 * time.Millisecond
	mostCached   = 64 // builds
)

// cached holds each name once, as most are in many frames.
type cached struct {
	Texts     []string
	Addresses []uint64
	Depths    []uint16 // of each address
	Frames    [][4]uint32
}

// cachePath is empty for a file that cannot be told from another. One with more in it has another size.
func cachePath(file *elffile.File) string {
	directory, err := os.UserCacheDir()
	info, statErr := file.OS().Stat()
	if id := file.BuildID(); err == nil && statErr == nil && id != "" {
		return filepath.Join(directory, "heaptape", "names", fmt.Sprintf("%s-%d.%d", id, info.Size(), cacheVersion))
	}
	return ""
}

func readCache(path string) sourceLines {
	known := sourceLines{}
	file, err := os.Open(path)
	if err != nil {
		return known
	}
	defer file.Close()
	var c cached
	if info, err := file.Stat(); err != nil || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || gob.NewDecoder(file).Decode(&c) != nil {
		return known
	}
	if elffile.Guard(func() error {
		for i, address := range c.Addresses {
			known[address] = nil
			for _, f := range c.Frames[:c.Depths[i]] {
				known[address] = append(known[address], debuginfo.Frame{Name: c.Texts[f[0]], LinkageName: c.Texts[f[1]], File: c.Texts[f[2]], Line: int(f[3])})
			}
			c.Frames = c.Frames[c.Depths[i]:]
		}
		return nil
	}) != nil {
		clear(known)
	}
	return known
}

func writeCache(path string, known sourceLines) {
	var c cached
	places := map[string]uint32{}
	text := func(s string) uint32 {
		if _, seen := places[s]; !seen {
			places[s], c.Texts = uint32(len(c.Texts)), append(c.Texts, s)
		}
		return places[s]
	}
	for address, frames := range known {
		c.Addresses, c.Depths = append(c.Addresses, address), append(c.Depths, uint16(len(frames)))
		for _, f := range frames {
			c.Frames = append(c.Frames, [4]uint32{text(f.Name), text(f.LinkageName), text(f.File), uint32(f.Line)})
		}
	}
	directory := filepath.Dir(path)
	os.MkdirAll(filepath.Dir(directory), 0o755)
	os.Mkdir(directory, 0o700)
	file, err := os.CreateTemp(directory, "new")
	if err != nil {
		return
	}
	defer os.Remove(file.Name())
	if cmp.Or(gob.NewEncoder(file).Encode(c), file.Close()) == nil {
		os.Rename(file.Name(), path)
	}
	prune(directory)
}

func prune(directory string) {
	entries, _ := os.ReadDir(directory)
	written := map[string]time.Time{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			written[entry.Name()] = info.ModTime()
		}
	}
	newest := slices.SortedFunc(maps.Keys(written), func(a, b string) int { return written[b].Compare(written[a]) })
	for _, name := range newest[min(len(newest), mostCached):] {
		os.Remove(filepath.Join(directory, name))
	}
}

// cachedFrames is sourceFrames, through the cache. What came with a warning, or from other files, is not kept.
func (t *Table) cachedFrames(module trace.Module, file *elffile.File, addresses []uint64) (sourceLines, error) {
	path, began, warnings := cachePath(file), time.Now(), len(t.warnings)
	known := readCache(path)
	addresses = slices.DeleteFunc(slices.Clone(addresses), func(address uint64) bool { _, isKnown := known[address]; return isKnown })
	if len(addresses) == 0 {
		return known, nil
	}
	found, err := t.sourceFrames(module, file, addresses)
	for _, address := range addresses {
		known[address] = found[address]
	}
	if path != "" && err == nil && len(t.warnings) == warnings && !t.usedOtherFiles && time.Since(began) > slowEnough {
		writeCache(path, known)
	}
	return known, err
}
