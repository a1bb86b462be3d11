// Package symbols names the frames of a trace's stacks, and finds the call site in each.
package symbols

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/debuginfod"
)

// Options says where to look for debug information, and what else is no call site.
type Options struct {
	DebugDirs []string
	Sysroot   string
	Skip      []*regexp.Regexp
	NoSkip    []*regexp.Regexp // never plumbing, whatever else says so
}

// A Frame is one function's activation. A location has several where calls were inlined.
type Frame struct {
	Function string // demangled; module+offset if there is no name
	Mangled  string // empty if there is no name
	File     string
	Line     int
	Module   string // the path
	Language string // only for a script's function
}

// A Table resolves locations as they are asked for.
type Table struct {
	catalog     *trace.Catalog
	options     Options
	stored      map[trace.ModuleID][]trace.Symbol
	frames      [][]Frame // by LocationID
	demangled   map[string]string
	roles       map[roleKey]role
	casts       [][]castFrame      // by LocationID
	wrappers    map[string]Wrapper // by function
	isWrapper   []bool             // the same, by functionID
	functionIDs map[string]functionID
	sources     map[string]source // by path
	scaffolds   map[functionID]bool
	runtime     []bool                  // by ModuleID
	generated   map[trace.ModuleID]bool // the modules that are perf maps
	modules     map[trace.ModuleID]*moduleFiles
	index       *debugIndex
	namesakes   map[string][]string // the files that have a script's function of each name
	servers     *debuginfod.Client  // nil unless the user has named some
	cuts        []trace.CutReason   // by StackID; nil if no stack was cut
	unnamed     map[string]bool     // modules with a call site that has no name
	warnings    []string

	usedOtherFiles bool // the latest sourceFrames met split debug information, or dwz's
}

// New returns a table for a catalog that has been read to its end.
func New(catalog *trace.Catalog, options Options) *Table {
	t := &Table{
		catalog: catalog, options: options,
		stored:      map[trace.ModuleID][]trace.Symbol{},
		frames:      make([][]Frame, len(catalog.Locations)+1),
		casts:       make([][]castFrame, len(catalog.Locations)+1),
		demangled:   map[string]string{},
		functionIDs: map[string]functionID{},
		sources:     map[string]source{},
		scaffolds:   map[functionID]bool{},
		roles:       map[roleKey]role{},
		generated:   map[trace.ModuleID]bool{},
		unnamed:     map[string]bool{},
		modules:     map[trace.ModuleID]*moduleFiles{},
		servers:     debuginfod.FromEnvironment(),
	}
	t.cuts, t.runtime = findCuts(catalog), []bool{false}
	for i, module := range catalog.Modules {
		if perfMap.MatchString(module.Path) {
			t.generated[trace.ModuleID(i+1)] = true
		}
		t.runtime = append(t.runtime, runtimeLibrary.MatchString(filepath.Base(module.Path)))
	}
	for _, symbol := range catalog.Symbols {
		t.stored[symbol.Module] = append(t.stored[symbol.Module], symbol)
	}
	for _, list := range t.stored {
		slices.SortStableFunc(list, func(a, b trace.Symbol) int { return cmp.Compare(a.Start, b.Start) })
	}
	t.namesakes = t.scriptFiles()
	return t
}

// Frames returns the frames at a location, from the innermost. There is at least one.
func (t *Table) Frames(id trace.LocationID) []Frame { return t.namedAll(t.mangled(id)) }

// mangled is like Frames, but leaves each Function empty that would take demangling. Most are never shown.
func (t *Table) mangled(id trace.LocationID) []Frame {
	if t.frames[id] != nil {
		return t.frames[id]
	}
	location := t.catalog.Location(id)
	symbol := t.storedFrame(location)
	if t.generated[location.Module] && symbol.Mangled != "" {
		t.frames[id] = []Frame{t.distinguish(generatedFrame(symbol.Mangled, t.catalog.Module(location.Module).Path))}
		return t.frames[id]
	} else if t.generated[location.Module] {
		location.Module = 0
	}
	var found []debuginfo.Frame
	if location.Module != 0 {
		files := t.files(location.Module)
		if symbol.Mangled == "" {
			f, _ := files.functions.At(location.Address + files.shift)
			symbol.Mangled = f.Name
		}
		found = files.frames[location.Address+files.shift]
	}
	frames := make([]Frame, 0, max(len(found), 1))
	for i, f := range found {
		// A mangled symbol says more than a bare name from the debug information.
		isOuter, isMangled := i == len(found)-1, strings.HasPrefix(symbol.Mangled, "_Z") || strings.HasPrefix(symbol.Mangled, "_R")
		if isOuter && f.LinkageName == "" && (f.Name == "" || isMangled) {
			f.LinkageName = symbol.Mangled
		} else if f.LinkageName == "" && f.Name != "" {
			f.LinkageName = t.source(f.File).scope + f.Name
		}
		if f.LinkageName != "" || isOuter {
			frames = append(frames, t.located(Frame{Mangled: f.LinkageName, File: f.File, Line: f.Line}, location))
		}
	}
	if len(frames) == 0 {
		frames = append(frames, t.located(symbol, location))
	}
	t.frames[id] = frames
	return frames
}

// brief is like mangled, but for the C and C++ runtime it makes do with the names in the trace.
// Every stack passes through that, and its debug information takes longer to open than most reports.
func (t *Table) brief(id trace.LocationID) []Frame {
	if location := t.catalog.Location(id); t.runtime[location.Module] {
		return []Frame{t.located(t.storedFrame(location), location)}
	}
	return t.mangled(id)
}

// located gives a frame its module, and a stand-in if it has no name.
func (t *Table) located(f Frame, location trace.Location) Frame {
	if location.Module != 0 {
		f.Module = t.catalog.Module(location.Module).Path
	}
	if f.Mangled == "" && location.Module == 0 {
		f.Function = fmt.Sprintf("%#x", location.Address)
	} else if f.Mangled == "" {
		f.Function = fmt.Sprintf("%s+%#x", filepath.Base(f.Module), location.Address)
	}
	return f
}

// named fills in a frame's Function.
func (t *Table) named(f *Frame) *Frame {
	if f.Function == "" {
		f.Function = t.demangle(f.Mangled)
	}
	return f
}

func (t *Table) namedAll(frames []Frame) []Frame {
	for i := range frames {
		t.named(&frames[i])
	}
	return frames
}

func (t *Table) storedFrame(location trace.Location) Frame {
	list := t.stored[location.Module]
	i := sort.Search(len(list), func(i int) bool { return list[i].Start > location.Address }) - 1
	if i < 0 || location.Address-list[i].Start >= list[i].Size {
		return Frame{}
	}
	return Frame{Mangled: list[i].Name, File: list[i].File, Line: int(list[i].Line)}
}

// Stack returns all the frames of a stack, from the innermost.
func (t *Table) Stack(id trace.StackID) []Frame {
	return t.walk(id, t.mangled)
}

// walk lists a stack's frames. If the stack was cut, the last frame says so.
func (t *Table) walk(id trace.StackID, framesAt func(trace.LocationID) []Frame) (frames []Frame) {
	for s := id; s != 0; s = t.catalog.Stack(s).Caller {
		frames = append(frames, t.namedAll(framesAt(t.catalog.Stack(s).Location))...)
	}
	if reason := t.Cut(id); reason != 0 {
		frames = append(frames, CutFrame(reason))
	}
	return frames
}

func (t *Table) demangle(mangled string) string {
	name, ok := t.demangled[mangled]
	if !ok {
		name = readableName(mangled)
		t.demangled[mangled] = name
	}
	return name
}

func (t *Table) warn(format string, arguments ...any) {
	if text := fmt.Sprintf(format, arguments...); !slices.Contains(t.warnings, text) {
		t.warnings = append(t.warnings, text)
	}
}

// Warnings returns the doubts about the names that have been asked for.
func (t *Table) Warnings() []string {
	modules := slices.Sorted(maps.Keys(t.unnamed))
	if len(modules) == 0 {
		return t.warnings
	}
	return append(slices.Clip(t.warnings), fmt.Sprintf("some call sites in %s have no name, and show as module+offset; "+
		"install the debug package, build without stripping, or use --debug-dir", strings.Join(modules[:min(len(modules), 8)], ", ")))
}
