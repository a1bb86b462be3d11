package symbols

import (
	"cmp"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
)

// moduleFiles is what the files on this machine add to a module's names in the trace.
type moduleFiles struct {
	functions elffile.Functions
	frames    map[uint64][]Frame
}

// files finds a module's binary and its debug information, the first time that it is asked.
func (t *Table) files(id trace.ModuleID) *moduleFiles {
	if t.modules[id] != nil {
		return t.modules[id]
	}
	found, module, origin := &moduleFiles{}, t.catalog.Module(id), t.catalog.Origin
	t.modules[id] = found
	if origin.Format == "heaptrack" { // it has lines already, and its addresses are not the file's
		return found
	}
	var candidates []string
	for _, directory := range t.options.DebugDirs {
		candidates = append(candidates, filepath.Join(directory, filepath.Base(module.Path)), filepath.Join(directory, module.Path))
	}
	candidates = append(candidates, filepath.Join(t.options.Sysroot, module.Path), module.Path)

	var link string
	var checksum uint32
	binary, mismatch := firstOf(candidates, func(f *elffile.File) bool { return t.isBinaryOf(id, f) })
	if binary != nil {
		defer binary.Close()
		link, checksum = binary.DebugLink()
		if module.BuildID == "" && origin.Format != "heaptape" {
			t.warn("%s traces have no build IDs, so names come from the files as they are now; they are wrong if one was rebuilt", origin.Format)
		}
	}
	source := binary
	if binary == nil || !binary.HasDWARF() {
		separate, other := firstOf(t.debugPaths(module, link), func(f *elffile.File) bool {
			switch {
			case binary != nil && !f.HasDWARF(): // it would add nothing
				return false
			case module.BuildID != "":
				return f.BuildID() == module.BuildID
			}
			return link != "" && f.Checksum() == checksum
		})
		if separate != nil {
			defer separate.Close()
			source = separate
		} else if mismatch == "" && len(t.options.DebugDirs) > 0 {
			mismatch = other
		}
	}
	if mismatch != "" && (source == nil || !source.HasDWARF()) {
		t.warn("%s is not from the build that was recorded, and was not used; give the right one with --debug-dir", mismatch)
	}
	if source == nil {
		return found
	}
	// The trace has the names from the binary's own tables, if heaptape recorded it.
	if source != binary || len(t.stored[id]) == 0 || origin.Format != "heaptape" {
		found.functions = source.Functions()
	}
	if source.HasDWARF() {
		var err error
		found.frames, err = sourceFrames(source, t.addresses(id))
		if err != nil {
			t.warn("the debug information of %s cannot be read (%v), so source lines are missing", module.Path, err)
		}
	}
	return found
}

// firstOf opens the first file that is accepted. Failing that, it names one that was not.
func firstOf(paths []string, accept func(*elffile.File) bool) (file *elffile.File, rejected string) {
	for _, path := range paths {
		file, err := elffile.Open(path)
		if err != nil {
			continue
		}
		if accept(file) {
			return file, ""
		}
		file.Close()
		rejected = cmp.Or(rejected, path)
	}
	return nil, rejected
}

// isBinaryOf compares build IDs. Without one, the file must have the recorded functions where they
// were, and be untouched since, unless the user has put it forward.
func (t *Table) isBinaryOf(id trace.ModuleID, file *elffile.File) bool {
	recorded := t.catalog.Module(id).BuildID
	if t.catalog.Origin.Format != "heaptape" || recorded != "" {
		return recorded == "" || file.BuildID() == recorded
	}
	functions := file.Functions()
	vouched := !file.ChangedSince(t.catalog.Origin.Started) || file.Name() != t.catalog.Module(id).Path && len(t.stored[id]) > 0
	return file.BuildID() == "" && vouched && !slices.ContainsFunc(t.stored[id], func(s trace.Symbol) bool {
		f, _ := functions.At(s.Start)
		return f.Value != s.Start || f.Size != s.Size || f.Name != s.Name
	})
}

// debugPaths lists where a separate debug file may be, by the conventions that gdb follows.
func (t *Table) debugPaths(module trace.Module, link string) (paths []string) {
	home := filepath.Join(t.options.Sysroot, filepath.Dir(module.Path))
	roots := append(slices.Clone(t.options.DebugDirs), t.options.Sysroot+"/usr/lib/debug", "/usr/lib/debug")
	for _, root := range roots {
		if len(module.BuildID) > 2 {
			paths = append(paths, fmt.Sprintf("%s/.build-id/%s/%s.debug", root, module.BuildID[:2], module.BuildID[2:]))
		}
		paths = append(paths, filepath.Join(root, filepath.Base(module.Path)+".debug"))
		if link != "" {
			paths = append(paths, filepath.Join(root, link), filepath.Join(root, filepath.Dir(module.Path), link))
		}
	}
	if link != "" {
		paths = append(paths, filepath.Join(home, link), filepath.Join(home, ".debug", link))
	}
	return append(paths, t.byBuildID()[module.BuildID]...)
}

// byBuildID indexes the files under the directories that the user named, whatever they are called.
func (t *Table) byBuildID() map[string][]string {
	const mostFiles = 20_000
	if t.index != nil {
		return t.index
	}
	t.index = map[string][]string{}
	for _, directory := range t.options.DebugDirs {
		seen := 0
		filepath.WalkDir(directory+"/", func(path string, entry fs.DirEntry, _ error) error {
			if file, err := elffile.Open(path); err == nil {
				if id := file.BuildID(); id != "" {
					t.index[id] = append(t.index[id], path)
				}
				file.Close()
			}
			seen++
			if seen > mostFiles {
				return fs.SkipAll
			}
			return nil
		})
	}
	return t.index
}

// addresses returns all of a module's that the trace has, in order.
func (t *Table) addresses(id trace.ModuleID) (all []uint64) {
	for _, location := range t.catalog.Locations {
		if location.Module == id {
			all = append(all, location.Address)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
