package symbols

import (
	"fmt"
	"path/filepath"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/elffile"
)

// openSupplement gives a debug file's data the file into which dwz moved what it shares with others, and
// returns that to be closed. It returns nil if none is needed, or with a warning if it cannot be had.
func (t *Table) openSupplement(module trace.Module, source *elffile.File, data *debuginfo.Data) *elffile.File {
	link, id := source.SupplementLink()
	if id == "" {
		return nil
	}
	file, rejected := elffile.First(t.supplementPaths(source, link, id), func(f *elffile.File) bool { return f.ID() == id })
	if file == nil {
		file = t.fetch(id, link)
	}
	problem := link + " is missing"
	if file != nil {
		supplement, err := debuginfo.Read(file)
		if err == nil {
			data.Supplement = supplement
			return file
		}
		file.Close()
		problem = fmt.Sprintf("%s cannot be read: %v", file.Name(), err)
	} else if rejected != "" {
		problem = rejected + " is from another build"
	}
	t.warn("the debug information of %s needs a shared dwz file (%s), so inlined functions and their lines count as their callers'; "+
		"install the debug package that has it, or give it with --debug-dir", module.Path, problem)
	return nil
}

func (t *Table) supplementPaths(source *elffile.File, link, id string) (paths []string) {
	if filepath.IsAbs(link) {
		paths = append(paths, filepath.Join(t.options.Sysroot, link), link)
	}
	real, _ := filepath.EvalSymlinks(source.Name()) // those under .build-id are links
	for _, directory := range []string{filepath.Dir(real), filepath.Dir(source.Name())} {
		paths = append(paths, filepath.Join(directory, link), filepath.Join(directory, filepath.Base(link)))
	}
	for _, root := range t.debugRoots() {
		paths = append(paths, buildIDPaths(root, id)...)
		paths = append(paths, filepath.Join(root, ".dwz", filepath.Base(link)), filepath.Join(root, filepath.Base(link)))
	}
	return append(paths, t.debugIndex().byID[id]...)
}
