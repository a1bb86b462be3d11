// Package hooks plans how to get at an allocator that the shim cannot replace by name. It knows the
// allocators' entry points, finds them in a file, and works out how to patch their first instructions.
// capture/shim/hooks.h and patching.c carry its plans out.
package hooks

import (
	"regexp"
	"strings"
)

// A Kind says what an entry point does. The values are those of the shim's enum hook_kind.
type Kind uint8

// The kinds.
const (
	Alloc Kind = iota
	Zeroed
	Realloc
	Free
	Resize
	Duplicate
	Out
)

// A Signature says where an entry point has each argument, counting from 1. It is the end of the
// shim's struct hook.
type Signature struct {
	Kind                             Kind
	Block, Size, Count, Align, Flags uint8
	_                                [2]byte
}

// A form is a Kind, and a letter for each argument: b block, s size, n count, a alignment, f jemalloc's
// flags, and - for any other.
type form struct {
	kind      Kind
	arguments string
}

func (f form) signature() Signature {
	place := func(letter byte) uint8 { return uint8(strings.IndexByte(f.arguments, letter) + 1) }
	return Signature{Kind: f.kind, Block: place('b'), Size: place('s'), Count: place('n'), Align: place('a'), Flags: place('f')}
}

// forms holds the names that several allocators share, without their prefixes.
var forms = map[string]form{
	"malloc": {Alloc, "s"}, "valloc": {Alloc, "s"}, "pvalloc": {Alloc, "s"}, "calloc": {Zeroed, "ns"},
	"memalign": {Alloc, "as"}, "aligned_alloc": {Alloc, "as"}, "aligned_malloc": {Alloc, "as"}, "posix_memalign": {Out, "-as"},
	"realloc": {Realloc, "bs"}, "reallocf": {Realloc, "bs"},
	"free": {Free, "b"}, "cfree": {Free, "b"}, "vfree": {Free, "b"}, "free_sized": {Free, "b"}, "free_aligned_sized": {Free, "b"},

	"mallocx": {Alloc, "sf"}, "rallocx": {Realloc, "bsf"}, "xallocx": {Resize, "bs"}, "dallocx": {Free, "b"}, "sdallocx": {Free, "b"},
}

// libraryForms are for functions that glibc makes of the others, and that an allocator may make directly.
var libraryForms = map[string]form{
	"reallocarray": {Realloc, "bns"}, "strdup": {Duplicate, ""}, "strndup": {Duplicate, ""},
}

// mimalloc's may also have "heap_" before them, or "_aligned" or "_aligned_at" after.
var mimallocForms = map[string]form{
	"malloc_small": {Alloc, "s"}, "mallocn": {Alloc, "ns"}, "zalloc": {Zeroed, "s"}, "zalloc_small": {Zeroed, "s"},
	"reallocn": {Realloc, "bns"}, "rezalloc": {Realloc, "bs"}, "recalloc": {Realloc, "bns"}, "free_size": {Free, "b"},
	"aligned_recalloc": {Realloc, "bns"}, "aligned_offset_recalloc": {Realloc, "bns"}, "mbsdup": {Duplicate, ""},
	"new": {Alloc, "s"}, "new_nothrow": {Alloc, "s"}, "new_n": {Alloc, "ns"}, "new_aligned_nothrow": {Alloc, "sa"},
	"alloc_new": {Alloc, "s"}, "alloc_new_n": {Alloc, "ns"}, "new_realloc": {Realloc, "bs"}, "new_reallocn": {Realloc, "bns"},
}

var (
	mimallocName = regexp.MustCompile(`^mi_(heap_)?(\w+?)(_aligned(_at)?)?$`)
	newName      = regexp.MustCompile(`^(_Zn[wa]m(St11align_val_t)?(RKSt9nothrow_t)?|tc_new(array)?(_aligned)?(_nothrow)?)$`)
	deleteName   = regexp.MustCompile(`^(_Zd[la]Pvm?(St11align_val_t)?(RKSt9nothrow_t)?|tc_delete(array)?(_sized)?(_aligned)?(_nothrow)?)$`)
)

// A family is the entry points with one prefix. Those with none are the C and C++ libraries' own names.
type family struct{ prefix, allocator string }

var families = []family{
	{"_rjem_", "jemalloc"}, {"je_", "jemalloc"}, {"mi_", "mimalloc"}, {"tc_", "tcmalloc"}, {"__libc_", ""}, {"__", ""}, {"_", ""}, {"", ""},
}

// recognise returns the allocator whose prefix an entry point has, if any, and its signature.
func recognise(name string) (allocator string, signature Signature, ok bool) {
	f := families[0]
	for i := 1; !strings.HasPrefix(name, f.prefix); i++ {
		f = families[i]
	}
	rest := name[len(f.prefix):]
	found, ok := commonForm(rest)
	switch {
	case ok:
	case f.allocator == "mimalloc":
		found, ok = mimallocForm(name)
	case name == "tc_malloc_skip_new_handler":
		found, ok = forms["malloc"], true
	case f.prefix != "_" && f.prefix != "tc_":
	case newName.MatchString(name) && strings.Contains(name, "align"):
		found, ok = form{Alloc, "sa"}, true
	case newName.MatchString(name):
		found, ok = forms["malloc"], true
	case deleteName.MatchString(name):
		found, ok = forms["free"], true
	}
	return f.allocator, found.signature(), ok
}

func commonForm(name string) (form, bool) {
	if found, ok := forms[name]; ok {
		return found, true
	}
	found, ok := libraryForms[name]
	return found, ok
}

func mimallocForm(name string) (form, bool) {
	parts := mimallocName.FindStringSubmatch(name)
	if parts == nil || name == "mi_heap_new" { // that makes a heap
		return form{}, false
	}
	found, ok := commonForm(parts[2])
	if !ok {
		found, ok = mimallocForms[parts[2]]
	}
	if parts[1] != "" {
		found.arguments = "-" + found.arguments
	}
	if parts[3] != "" && parts[4] == "" && found.kind != Free { // with an offset, it is not the block that is aligned
		found.arguments += "a"
	}
	return found, ok
}

// withoutThrowing returns the name of an operator new's twin that returns null instead, or "".
func withoutThrowing(name string) string {
	switch {
	case strings.Contains(name, "nothrow"):
		return ""
	case strings.HasPrefix(name, "_Zn"):
		return name + "RKSt9nothrow_t"
	case newName.MatchString(name) || name == "mi_new" || name == "mi_new_aligned":
		return name + "_nothrow"
	}
	return ""
}
