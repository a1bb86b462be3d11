package hooks

import (
	"cmp"
	"debug/elf"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/elffile"
)

// An Allocator is the entry points that one file defines.
type Allocator struct {
	Name    string  // "jemalloc", "mimalloc", "tcmalloc", "glibc", or "" for one that we do not know
	Entries []Entry // by address

	own []elf.Symbol // the functions that are part of it, as far as their names tell
}

// An Entry is one function, which may have several names.
type Entry struct {
	Names         []string
	Address, Size uint64 // as the file has them
	Signature     Signature
	// WithoutThrowing is, for an operator new, the address of its twin that returns null instead.
	WithoutThrowing uint64
}

// Describe lists the entry points, for a person.
func (a *Allocator) Describe() string {
	const most = 6
	var names []string
	for _, e := range a.Entries {
		names = append(names, e.Names[0])
	}
	slices.SortFunc(names, byPlainness)
	if len(names) > most {
		names = append(names[:most], fmt.Sprintf("and %d more", len(names)-most))
	}
	return strings.Join(names, ", ")
}

// Title names the allocator in a sentence.
func (a *Allocator) Title() string { return cmp.Or(a.Name, "its own malloc") }

func byPlainness(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) }

// Among returns the allocator that some symbols define, or nil. One counts only if it can both
// allocate and free. So a program's own operator new does not, which must get its memory elsewhere.
func Among(symbols []elf.Symbol) *Allocator {
	type candidate struct {
		elf.Symbol
		allocator string
		signature Signature
	}
	var candidates []candidate
	addresses, name := map[string]uint64{}, ""
	var own []elf.Symbol
	for _, s := range symbols {
		if elf.ST_TYPE(s.Info) != elf.STT_FUNC || s.Section == elf.SHN_UNDEF {
			continue
		}
		if slices.ContainsFunc([]string{"_rjem_", "je_", "mi_", "_mi_", "tc_"}, func(prefix string) bool { return strings.HasPrefix(s.Name, prefix) }) {
			own = append(own, s)
		}
		if !mayBeEntry(s.Name) {
			continue
		}
		s.Name, _, _ = strings.Cut(s.Name, "@")
		if allocator, signature, ok := recognise(s.Name); ok {
			candidates, addresses[s.Name] = append(candidates, candidate{s, allocator, signature}), s.Value
		}
		name = cmp.Or(name, tellTales[s.Name])
	}
	gives, takes := map[string]bool{}, map[string]bool{}
	for _, c := range candidates {
		if c.allocator != "" || c.Name == "malloc" || c.Name == "free" {
			gives[c.allocator], takes[c.allocator] = gives[c.allocator] || c.signature.Kind < Realloc, takes[c.allocator] || c.signature.Kind == Free
		}
	}
	a := &Allocator{Name: name, own: own}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.Value, b.Value), byPlainness(a.Name, b.Name)) })
	for _, c := range candidates {
		_, isMadeOfOthers := libraryForms[strings.TrimLeft(strings.TrimPrefix(c.Name, "__libc"), "_")]
		if !gives[c.allocator] || !takes[c.allocator] || name == "glibc" && isMadeOfOthers {
			continue
		}
		a.Name, a.own = cmp.Or(a.Name, c.allocator), append(a.own, c.Symbol)
		if last := len(a.Entries) - 1; last < 0 || a.Entries[last].Address != c.Value {
			a.Entries = append(a.Entries, Entry{Address: c.Value, Size: c.Size, Signature: c.signature})
		}
		e := &a.Entries[len(a.Entries)-1]
		if !slices.Contains(e.Names, c.Name) {
			e.Names = append(e.Names, c.Name)
		}
		e.WithoutThrowing = cmp.Or(e.WithoutThrowing, addresses[withoutThrowing(c.Name)])
	}
	if len(a.Entries) == 0 || IsSanitizer(symbols) {
		return nil
	}
	return a
}

// IsSanitizer says whether some symbols are a sanitizer's, whose allocator must be called directly.
func IsSanitizer(symbols []elf.Symbol) bool {
	return slices.ContainsFunc(symbols, func(s elf.Symbol) bool {
		return s.Name == "__sanitizer_get_allocated_size" && s.Section != elf.SHN_UNDEF
	})
}

// tellTales are functions that say whose an unprefixed malloc is.
var tellTales = map[string]string{
	"__libc_alloca_cutoff": "glibc", "mallctl": "jemalloc", "malloc_default": "jemalloc", "je_malloc_default": "jemalloc",
	"_rjem_je_malloc_default": "jemalloc",
}

// mayBeEntry passes over nearly all of a large program's symbols at little cost.
func mayBeEntry(name string) bool {
	const longest = 48
	return len(name) < longest && !strings.HasPrefix(name, "_ZN") && (strings.Contains(name, "alloc") || name == "mallctl" || strings.Contains(name, "free") ||
		strings.Contains(name, "align") || strings.Contains(name, "dup") || strings.HasPrefix(name, "_Z") ||
		strings.HasPrefix(name, "mi_") || strings.HasPrefix(name, "tc_"))
}

// InLibrary returns the allocator that a shared library exports, or nil.
func InLibrary(file *elffile.File) *Allocator {
	symbols, _ := file.LoaderSymbols()
	return Among(symbols)
}

// InProgram returns the allocator that is linked into a program, or nil. That takes its full symbols, as it
// need not export every entry point. If it is stripped, they may come from its debug file, which is
// looked for beside the given path and under /usr/lib/debug, in a root.
func InProgram(file *elffile.File, root, path string) (a *Allocator) {
	source := file
	if file.SectionByType(elf.SHT_SYMTAB) == nil {
		source = debugFile(file, root, path)
		if source == nil {
			return nil
		}
		defer source.Close()
	}
	if !file.Exports("free") && !mentionsAllocator(source) {
		return nil
	}
	elffile.Guard(func() error {
		exported, _ := file.DynamicSymbols()
		local, _ := source.Symbols()
		a = Among(append(local, exported...))
		return nil
	})
	return a
}

// mentionsAllocator searches the raw names, which is far quicker than parsing the symbols.
func mentionsAllocator(file *elffile.File) bool {
	return slices.ContainsFunc([]string{"_rjem_", "je_malloc", "mi_free\x00", "tc_free\x00", "malloc_default"},
		func(mark string) bool { return file.Holds(".strtab", mark) })
}

func debugFile(file *elffile.File, root, path string) *elffile.File {
	id := file.BuildID()
	link, checksum := file.DebugLink()
	var paths []string
	if len(id) > 2 {
		byID := fmt.Sprintf("/usr/lib/debug/.build-id/%s/%s.debug", id[:2], id[2:])
		paths = append(paths, root+byID, byID)
	}
	if home := filepath.Dir(path); link != "" {
		paths = append(paths, root+home+"/"+link, root+home+"/.debug/"+link, root+"/usr/lib/debug"+home+"/"+link)
	}
	found, _ := elffile.First(paths, func(f *elffile.File) bool { return f.BuildID() == id && (id != "" || f.Checksum() == checksum) })
	return found
}
