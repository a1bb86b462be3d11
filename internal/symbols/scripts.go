package symbols

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
)

// This file is for the names that a program has given to code that it made; see capture/perfmaps.go.

var (
	perfMap = regexp.MustCompile(`^/tmp/perf-\d+\.map$`)

	pythonName = regexp.MustCompile(`^py::([^:]*):(.*)()$`)
	// The mark before a name says which of V8's compilers made the code.
	nodeName = regexp.MustCompile(`^(?:JS|LazyCompile|Function|InterpretedFunction|Eval|Script):[~^*+']*((?:[gs]et )?\S*) (?:file://)?(.*?)(?::(\d+))?(?::\d+)?$`)

	scriptLibrary = regexp.MustCompile(`^node:|^<frozen |/lib(64)?/python3[.\dt]*/`)
	packages      = regexp.MustCompile(`/(site|dist)-packages/`)
)

// generatedFrame returns a script's function, or any other name as it is.
func generatedFrame(name, module string) Frame {
	f := Frame{Function: name, Mangled: name, Module: module, Language: "Python"}
	parts := pythonName.FindStringSubmatch(name)
	if parts == nil {
		f.Language, parts = "JavaScript", nodeName.FindStringSubmatch(name)
	}
	if parts == nil {
		f.Language = ""
		return f
	}
	f.Function, f.File = parts[1], parts[2]
	f.Line, _ = strconv.Atoi(parts[3])
	f.Function = cmp.Or(f.Function, "(anonymous)")
	return f
}

// scriptFiles returns the files that have a function of each name.
func (t *Table) scriptFiles() map[string][]string {
	files := map[string][]string{}
	for module := range t.generated {
		for _, symbol := range t.stored[module] {
			if f := generatedFrame(symbol.Name, ""); f.Language != "" && !slices.Contains(files[f.Function], f.File) {
				files[f.Function] = append(files[f.Function], f.File)
			}
		}
	}
	return files
}

// distinguish adds the end of its file's path to a name that other files have too, or that is no name at all.
// Sites are told apart by their names alone.
func (t *Table) distinguish(f Frame) Frame {
	rivals := slices.DeleteFunc(slices.Clone(t.namesakes[f.Function]), func(file string) bool {
		return file == f.File || isScriptLibrary(Frame{File: file}) && !isScriptLibrary(f)
	})
	if f.Language == "" || len(rivals) == 0 && !strings.ContainsAny(f.Function[:1], "(<") {
		return f
	}
	parts := strings.Split(f.File, "/")
	from := len(parts) - 1
	isShared := func(other string) bool { return strings.HasSuffix("/"+other, "/"+strings.Join(parts[from:], "/")) }
	for from > 0 && slices.ContainsFunc(rivals, isShared) {
		from--
	}
	f.Function += " in " + strings.Join(parts[from:], "/")
	return f
}

func isScriptLibrary(f Frame) bool {
	return scriptLibrary.MatchString(f.File) && !packages.MatchString(f.File)
}

// scriptSite returns the innermost function of a script's own or, failing that, of its standard library.
func (t *Table) scriptSite(id trace.StackID) (site stackFrame, found bool) {
	for f := range t.framesOf(id) {
		if f.Language != "" && f.role == own || f.isChosen {
			return f, true
		} else if f.Language != "" && !found {
			site, found = f, true
		}
	}
	return site, found
}
