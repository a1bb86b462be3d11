package symbols

import (
	"path/filepath"
	"regexp"
	"strconv"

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
	if f.Function == "" { // each file has some of these
		f.Function = "(anonymous) in " + filepath.Base(f.File)
	} else if f.Function[0] == '<' {
		f.Function += " in " + filepath.Base(f.File)
	}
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
