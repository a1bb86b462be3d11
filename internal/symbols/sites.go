package symbols

import (
	"iter"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
)

// A role says whether a frame can be the call site that a user would change.
type role uint8

const (
	own      role = iota
	plumbing      // hands a request on: a wrapper of malloc, or a standard library
	nameless      // plumbing if plumbing called it, and otherwise the program's own
	shown         // plumbing by the evidence of the trace; see wrappers.go
)

// wrapper matches the start of a name. With one anchor for all, a long C++ name is not searched to its end.
var wrapper = regexp.MustCompile(`^(` + strings.Join([]string{
	// xmalloc, g_try_realloc_n, CRYPTO_zalloc, Perl_safesysmalloc, sqlite3_malloc64, xstrdup
	`_*([[:alnum:]]+_)?(x|e|s|z|ck|z?try_?|safe_?|safesys|checked_|internal_)?((m|c|re|z)alloc|memalign|strn?dup|memdup)(0|64|array)?(_n|_usable)?$`,
	`(aligned_alloc|p?valloc|cfree|[xz]?free|g_free|Perl_safesysfree|sqlite3_free|jv_mem_\w+)$`,
	`sqlite3\w*(Malloc|Realloc|StrN?Dup)\w*$|(dbMallocRawFinish|dbReallocFinish|mallocWithAlarm)$`,
	`_?Py(Mem|Object)_(Raw|Debug\w*)?(Malloc|Calloc|Realloc|Free)$|(pymalloc_\w+|gc_alloc|_PyObject_GC_(Alloc|Malloc))$`,
	`(ruby_x\w+|objspace_x\w+|xmlMalloc\w*|l_alloc|luaM_\w+)$`,
	// C++
	`operator (new|delete)|(std|__gnu_cxx|__cxxabiv1)::|__cxa_allocate`,
	// Rust: its allocation shims, and the collections and iterators of its standard library
	`(__rustc(\[\w+\])?::)?__(rust|rdl|rg)_`,
	standardCrate.String(),
	`<[^ ]* as (alloc|core)::`,
}, "|") + `)`)

func isClassOperator(function string) bool {
	return strings.Contains(function, "::operator new") || strings.Contains(function, "::operator delete")
}

// ownTraitImpl matches a Rust method that implements a standard trait for a type of the program's.
var ownTraitImpl = regexp.MustCompile(`^<(&(mut )?)?\w+::`)

var standardCrate = regexp.MustCompile(`^<*(&(mut )?)?(alloc|core|std|hashbrown|allocator_api2)::`)

var runtimeLibrary = regexp.MustCompile(`^(libc|libc\+\+|libc\+\+abi|libstdc\+\+|libgcc_s|libpthread|ld-linux[^.]*|libheaptape[^.]*)[.-]`)

// InRuntime says whether a frame is in the C or C++ library, whose callers say nothing of a program.
func InRuntime(f Frame) bool { return runtimeLibrary.MatchString(filepath.Base(f.Module)) }

// runtimesOwn matches the functions in which the runtime allocates what it keeps for good.
var runtimesOwn = regexp.MustCompile(`^_IO_w?file_doallocate$|^_dl_allocate_tls$|^_*setlocale$|^_*tzset`)

// IsRuntimesOwn says whether a stack is that of stdio's buffers, the locale, or the C++ library's start-up.
func (t *Table) IsRuntimesOwn(id trace.StackID) bool {
	for f := range t.framesOf(id) {
		if !t.runtime[t.catalog.Location(t.catalog.Stack(f.stack).Location).Module] {
			return false
		} else if runtimesOwn.MatchString(t.named(f.Frame).Function) || strings.HasPrefix(filepath.Base(f.Module), "ld-linux") {
			return true
		}
	}
	return false
}

// Readable returns a variable's name from its symbol.
func Readable(symbol string) string { return readableName(symbol) }

// Matches says whether any of a user's patterns matches a function, in full or as tables shorten it.
func Matches(function string, patterns ...*regexp.Regexp) bool {
	return slices.ContainsFunc(patterns, func(p *regexp.Regexp) bool { return p.MatchString(function) || p.MatchString(Abbreviate(function)) })
}

func (t *Table) neverSkips(function string) bool { return Matches(function, t.options.NoSkip...) }

// A castFrame is a frame with the role that its name gives it. Plumbing may have no Function yet, and no ID.
type castFrame struct {
	*Frame
	role     role
	function functionID
	isChosen bool // by NoSkip
}

// A functionID stands for a function's name, which takes longer to compare. They count from 1.
type functionID uint32

func (t *Table) functionID(name string) functionID {
	id := t.functionIDs[name]
	if id == 0 {
		id = functionID(len(t.functionIDs) + 1)
		t.functionIDs[name] = id
	}
	return id
}

// cast keeps its answers, as finding sites and wrappers asks for each location many times.
func (t *Table) cast(id trace.LocationID) []castFrame {
	if t.casts[id] == nil {
		t.castAnew(id)
	}
	return t.casts[id]
}

// A roleKey is what decides the role of a frame that is not in a standard library.
type roleKey struct {
	function          functionID
	hasName, isScript bool
}

func (t *Table) castAnew(id trace.LocationID) {
	frames, inRuntime := t.brief(id), t.runtime[t.catalog.Location(id).Module]
	casts := make([]castFrame, len(frames))
	for i := range frames {
		f := &frames[i]
		isChosen := len(t.options.NoSkip) > 0 && t.neverSkips(t.named(f).Function)
		if !isChosen && (inRuntime || t.source(f.File).isStandard || f.Language != "" && isScriptLibrary(*f)) {
			casts[i] = castFrame{Frame: f, role: plumbing} // whatever it is called
			continue
		}
		key := roleKey{t.functionID(t.named(f).Function), f.Mangled != "", f.Language != ""}
		r, known := t.roles[key]
		if !known && !isChosen {
			r = t.roleByName(f)
			t.roles[key] = r
		}
		casts[i] = castFrame{f, r, key.function, isChosen}
	}
	t.casts[id] = casts
}

func (t *Table) roleByName(f *Frame) (r role) {
	switch {
	case Matches(f.Function, t.options.Skip...):
		r = plumbing
	case f.Language != "":
	case f.Mangled == "":
		r = nameless
	case ownTraitImpl.MatchString(f.Function) && !standardCrate.MatchString(f.Function) && !strings.Contains(f.Function, "GlobalAlloc"):
	case wrapper.MatchString(f.Function), isClassOperator(f.Function):
		r = plumbing
	}
	return r
}

// Site returns the frame that asked for the memory: the innermost that is no plumbing or, if all
// are, the innermost. The stack must not be zero.
func (t *Table) Site(id trace.StackID) Frame { return *t.named(t.noteUnnamed(t.findSite(id)).Frame) }

// FromSite returns a stack from its site outwards, and the function that the site called, if any.
func (t *Table) FromSite(id trace.StackID) (frames []Frame, via string) {
	inside := t.noteUnnamed(t.findSite(id)).depth
	frames = t.walk(id, t.brief)
	if inside > 0 {
		via = frames[inside-1].Function
	}
	frames = frames[inside:]
	if frames[0].Language != "" { // the interpreter's frames would come between each two
		frames = slices.DeleteFunc(frames, func(f Frame) bool { return f.Language == "" && (f.Module != "" || f.Function[0] != '[') })
	}
	return frames, via
}

// WithoutPlumbing returns the part of a stack that starts at its site's location, and how many
// functions are inlined into the site there. The stack must not be zero.
func (t *Table) WithoutPlumbing(id trace.StackID) (rest trace.StackID, inlined int) {
	site := t.findSite(id)
	return site.stack, site.inlined
}

func (t *Table) noteUnnamed(site stackFrame) stackFrame {
	if site.role != plumbing && site.Mangled == "" && site.Module != "" {
		t.unnamed[filepath.Base(site.Module)] = true
	}
	return site
}

// A stackFrame is a frame in its place on one stack.
type stackFrame struct {
	castFrame
	stack   trace.StackID // that starts at its location
	depth   int           // frames inside it
	inlined int           // frames inside it at its own location
}

// isGenerated says whether it is in code that no file holds and no tool has named.
func (f *stackFrame) isGenerated() bool { return f.Module == "" && f.Mangled == "" }

func (t *Table) framesOf(id trace.StackID) iter.Seq[stackFrame] {
	return func(yield func(stackFrame) bool) {
		depth := 0
		for s := id; s != 0; s = t.catalog.Stack(s).Caller {
			for inlined, f := range t.cast(t.catalog.Stack(s).Location) {
				if f.role != plumbing && int(f.function) < len(t.isWrapper) && t.isWrapper[f.function] {
					f.role = shown
				}
				if !yield(stackFrame{f, s, depth, inlined}) {
					return
				}
				depth++
			}
		}
	}
}

func (t *Table) findSite(id trace.StackID) stackFrame {
	if len(t.generated) > 0 {
		if site, found := t.scriptSite(id); found {
			return site
		}
	}
	var site, fallback stackFrame
	found := false
	for f := range t.framesOf(id) {
		if f.depth == 0 || f.role == shown && !found {
			fallback = f
		}
		switch {
		case !found && f.isGenerated() && fallback.role == shown:
			return fallback
		case !found && f.role == own:
			return f
		case !found && f.role == nameless:
			site, found = f, true
		case found && f.role == plumbing && f.Module == site.Module:
			found = false // what had no name was a part of this wrapper
		case found && (f.Mangled != "" || f.role == plumbing || f.depth > site.depth+2):
			return site
		}
	}
	if found {
		return site
	}
	return fallback
}
