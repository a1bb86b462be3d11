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
	"github.com/heaptape/heaptape/internal/units"
	"github.com/ianlancetaylor/demangle"
)

// Options says where to look for debug information, and what else is no call site.
type Options struct {
	DebugDirs []string
	Sysroot   string
	Skip      []*regexp.Regexp
}

// A Frame is one function's activation. A location has several where calls were inlined.
type Frame struct {
	Function string // demangled; module+offset if there is no name
	Mangled  string // empty if there is no name
	File     string
	Line     int
	Module   string // the path
}

// A Table resolves locations as they are asked for.
type Table struct {
	catalog   *trace.Catalog
	options   Options
	stored    map[trace.ModuleID][]trace.Symbol
	frames    [][]Frame // by LocationID
	demangled map[string]string
	roles     map[string]role
	unnamed   map[trace.ModuleID]int
}

// New returns a table for a catalog that has been read to its end.
func New(catalog *trace.Catalog, options Options) *Table {
	t := &Table{
		catalog: catalog, options: options,
		stored:    map[trace.ModuleID][]trace.Symbol{},
		frames:    make([][]Frame, len(catalog.Locations)+1),
		demangled: map[string]string{},
		roles:     map[string]role{},
		unnamed:   map[trace.ModuleID]int{},
	}
	for _, symbol := range catalog.Symbols {
		t.stored[symbol.Module] = append(t.stored[symbol.Module], symbol)
	}
	for _, list := range t.stored {
		slices.SortStableFunc(list, func(a, b trace.Symbol) int { return cmp.Compare(a.Start, b.Start) })
	}
	return t
}

// Frames returns the frames at a location, from the innermost. There is at least one.
func (t *Table) Frames(id trace.LocationID) []Frame {
	if t.frames[id] != nil {
		return t.frames[id]
	}
	location := t.catalog.Location(id)
	frames := []Frame{t.storedFrame(location)}
	for i := range frames {
		f := &frames[i]
		if location.Module != 0 {
			f.Module = t.catalog.Module(location.Module).Path
		}
		switch {
		case f.Mangled != "":
			f.Function = t.demangle(f.Mangled)
		case location.Module == 0:
			f.Function = fmt.Sprintf("%#x", location.Address)
		default:
			f.Function = fmt.Sprintf("%s+%#x", filepath.Base(f.Module), location.Address)
		}
	}
	t.frames[id] = frames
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
func (t *Table) Stack(id trace.StackID) (frames []Frame) {
	for ; id != 0; id = t.catalog.Stack(id).Caller {
		frames = append(frames, t.Frames(t.catalog.Stack(id).Location)...)
	}
	return frames
}

// A compiler's copy of a function has a suffix, which differs from build to build.
var cloneSuffix = regexp.MustCompile(`(\.(isra|constprop|part|cold|llvm|lto_priv|localalias|__uniq)(\.\d+)?)+$`)

func (t *Table) demangle(mangled string) string {
	name, ok := t.demangled[mangled]
	if !ok {
		name = cloneSuffix.ReplaceAllString(mangled, "")
		name = demangle.Filter(name, demangle.NoParams, demangle.NoEnclosingParams, demangle.MaxLength(12))
		t.demangled[mangled] = name
	}
	return name
}

// Warnings returns the doubts about the names that have been asked for.
func (t *Table) Warnings() (warnings []string) {
	var modules []string
	total := 0
	for _, id := range slices.Sorted(maps.Keys(t.unnamed)) {
		modules = append(modules, filepath.Base(t.catalog.Module(id).Path))
		total += t.unnamed[id]
	}
	if modules = slices.Compact(modules); total > 0 {
		warnings = append(warnings, fmt.Sprintf("the call sites of %s in %s have no name, and show as module+offset; "+
			"install the debug package, or build without stripping",
			units.Plural(total, "stack"), strings.Join(modules[:min(len(modules), 8)], ", ")))
	}
	return warnings
}
