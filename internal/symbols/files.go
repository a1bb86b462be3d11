package symbols

import (
	"encoding/hex"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
)

// moduleFiles is what the files on this machine add to a module's names in the trace.
type moduleFiles struct {
	functions elffile.Symbols
	frames    sourceLines
	shift     uint64 // from an address in the trace to one in the file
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
	binary, mismatch := elffile.First(t.binaryPaths(module), func(f *elffile.File) bool { return t.isBinaryOf(id, f) })
	if binary != nil {
		defer binary.Close()
		if module.BuildID == "" && origin.Format != "heaptape" {
			t.warn("%s traces have no build IDs, so names come from the files as they are now; "+
				"they are wrong if one was rebuilt", origin.Format)
			module.BuildID = binary.BuildID()
		}
	}
	source := binary
	if binary == nil || !binary.HasDWARF() {
		separate, other := t.separateDebugFile(module, binary)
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
	addresses := t.addresses(id)
	if origin.Format == "mtrace" && binary != nil {
		found.shift = mtraceShift(binary, addresses)
		for i := range addresses {
			addresses[i] += found.shift
		}
	}
	var err error
	if source != binary || t.lacksNames(id, binary, addresses) {
		found.functions, err = source.Functions()
		if err != nil {
			t.warn("some symbols of %s cannot be read (%v); install its debug package, or use --debug-dir", module.Path, err)
		}
	}
	if source.HasDWARF() {
		found.frames, err = t.cachedFrames(module, source, addresses)
		if err != nil {
			t.warn("the debug information of %s cannot be read (%v), so source lines are missing", module.Path, err)
		}
	}
	return found
}

// lacksNames says whether a binary's own symbols could add to the trace's. Mostly the recorder has taken them all.
func (t *Table) lacksNames(id trace.ModuleID, binary *elffile.File, addresses []uint64) bool {
	if len(t.stored[id]) == 0 || t.catalog.Origin.Format != "heaptape" {
		return true
	}
	return binary.HasLocalSymbols() && slices.ContainsFunc(addresses, func(address uint64) bool {
		return t.storedFrame(trace.Location{Module: id, Address: address}).Mangled == ""
	})
}

func (t *Table) binaryPaths(module trace.Module) (paths []string) {
	for _, directory := range t.options.DebugDirs {
		paths = append(paths, filepath.Join(directory, filepath.Base(module.Path)), filepath.Join(directory, module.Path))
	}
	return append(paths, filepath.Join(t.options.Sysroot, module.Path), module.Path)
}

// separateDebugFile finds what was stripped from a binary, which may be nil. Failing that, it names a
// file that is in the right place but from another build.
func (t *Table) separateDebugFile(module trace.Module, binary *elffile.File) (file *elffile.File, rejected string) {
	var link string
	var checksum uint32
	if binary != nil {
		link, checksum = binary.DebugLink()
	}
	belongs := func(f *elffile.File) bool {
		if module.BuildID != "" {
			return f.BuildID() == module.BuildID
		}
		return link != "" && f.Checksum() == checksum
	}
	paths := t.debugPaths(module, link)
	file, rejected = elffile.First(paths, func(f *elffile.File) bool { return f.HasDWARF() && belongs(f) })
	if file == nil && !strings.HasPrefix(filepath.Base(module.Path), "libheaptape") { // no server has the shim's
		file = t.fetch(module.BuildID, module.Path)
	}
	if file == nil && rejected != "" { // one with symbols alone is better than none
		file, _ = elffile.First(paths, func(f *elffile.File) bool { return (binary == nil || f.HasLocalSymbols()) && belongs(f) })
	}
	return file, rejected
}

// fetch asks the debuginfod servers for a debug file, if the user has named any.
func (t *Table) fetch(buildID, owner string) *elffile.File {
	if t.servers == nil || buildID == "" {
		return nil
	}
	var file *elffile.File
	path, err := t.servers.Fetch(buildID)
	if err == nil {
		file, err = elffile.Open(path)
	}
	if err != nil {
		t.warn("debuginfod did not supply the debug information of %s (%v), so names or lines may be missing; "+
			"check DEBUGINFOD_URLS, or use --debug-dir", owner, err)
	}
	return file
}

// isBinaryOf compares build IDs. Without one, the file must have the recorded functions where they
// were, and be untouched since, unless the user has put it forward.
func (t *Table) isBinaryOf(id trace.ModuleID, file *elffile.File) bool {
	recorded := t.catalog.Module(id).BuildID
	if t.catalog.Origin.Format != "heaptape" || recorded != "" {
		return recorded == "" || file.BuildID() == recorded
	}
	functions, _ := file.Functions()
	vouched := !file.ChangedSince(t.catalog.Origin.Started) || file.Name() != t.catalog.Module(id).Path && len(t.stored[id]) > 0
	return file.BuildID() == "" && vouched && !slices.ContainsFunc(t.stored[id], func(s trace.Symbol) bool {
		f, _ := functions.At(s.Start)
		return f.Value != s.Start || f.Size != s.Size || f.Name != s.Name
	})
}

// debugPaths lists where a separate debug file may be, by the conventions that gdb follows.
func (t *Table) debugPaths(module trace.Module, link string) (paths []string) {
	home := filepath.Join(t.options.Sysroot, filepath.Dir(module.Path))
	for _, root := range t.debugRoots() {
		paths = append(paths, buildIDPaths(root, module.BuildID)...)
		paths = append(paths, filepath.Join(root, filepath.Base(module.Path)+".debug"))
		if link != "" {
			paths = append(paths, filepath.Join(root, link), filepath.Join(root, filepath.Dir(module.Path), link))
		}
	}
	if link != "" {
		paths = append(paths, filepath.Join(home, link), filepath.Join(home, ".debug", link))
	}
	return append(paths, t.debugIndex().byID[module.BuildID]...)
}

func (t *Table) debugRoots() []string {
	return append(slices.Clone(t.options.DebugDirs), t.options.Sysroot+"/usr/lib/debug", "/usr/lib/debug")
}

// buildIDPaths returns the path that an ID has under a root, or none if the trace holds something else for an ID.
func buildIDPaths(root, id string) []string {
	if _, err := hex.DecodeString(id); err != nil || len(id) <= 2 {
		return nil
	}
	return []string{fmt.Sprintf("%s/.build-id/%s/%s.debug", root, id[:2], id[2:])}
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
