package symbols

import (
	"bytes"
	"debug/dwarf"
	"fmt"
	"path/filepath"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
)

// A supplement is the file into which dwz moved the strings and entries that several debug files share.
// A nil one has none.
type supplement struct {
	file    *elffile.File
	strings []byte
	data    *dwarf.Data // nil if only strings are shared
}

// openSupplement returns nil if a debug file needs none, or with a warning if it cannot be had.
func (t *Table) openSupplement(module trace.Module, source *elffile.File) *supplement {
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
		s, err := readSupplement(file)
		if err == nil {
			return s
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

func readSupplement(file *elffile.File) (s *supplement, err error) {
	s = &supplement{file: file}
	s.strings, err = file.DebugSection("str")
	if err != nil || !file.HasDWARF() {
		return s, err
	}
	s.data, _, err = file.MappedDWARF()
	return s, err
}

func (s *supplement) close() {
	if s != nil {
		s.file.Close()
	}
}

// supplementOffset reads a field that points into the supplement. debug/dwarf leaves those as plain
// numbers: signed for GNU's forms, and unsigned for DWARF 5's.
func supplementOffset(field *dwarf.Field) (offset uint64, ok bool) {
	switch value := field.Val.(type) {
	case int64:
		return uint64(value), field.Class == dwarf.ClassStringAlt || field.Class == dwarf.ClassReferenceAlt
	case uint32:
		return uint64(value), true
	case uint64:
		return value, field.Class == dwarf.ClassString || field.Class == dwarf.ClassReference
	}
	return 0, false
}

// resolveStrings puts into an entry those of its strings that are in the supplement.
func (s *supplement) resolveStrings(entry *dwarf.Entry) {
	if s == nil {
		return
	}
	for i := range entry.Field {
		field := &entry.Field[i]
		offset, ok := supplementOffset(field)
		if ok && (field.Class == dwarf.ClassString || field.Class == dwarf.ClassStringAlt) && offset < uint64(len(s.strings)) {
			text, _, _ := bytes.Cut(s.strings[offset:], []byte{0})
			field.Val, field.Class = string(text), dwarf.ClassString
		}
	}
}

// follow returns the entry that a field of some data refers to, there or in the supplement, or else zero.
func (s *supplement) follow(data *dwarf.Data, field *dwarf.Field) entryKey {
	if field == nil {
		return entryKey{}
	}
	if offset, ok := field.Val.(dwarf.Offset); ok {
		return entryKey{data, offset}
	}
	if offset, ok := supplementOffset(field); ok && s != nil {
		return entryKey{s.data, dwarf.Offset(offset)}
	}
	return entryKey{}
}
