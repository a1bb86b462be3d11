package symbols

import (
	"slices"
	"strings"
)

// shownFrame is what report.Frame is made of.
type shownFrame = struct {
	Function string `json:"function"`
	File     string `json:"file,omitempty"`
	Line     int    `json:"line,omitempty"`
	Module   string `json:"module,omitempty"`
}

// isNameless recognises what stands in for a name: an address, or a module and an offset.
func isNameless(function string) bool {
	return strings.HasPrefix(function, "0x") || strings.Contains(function, "+0x")
}

// NamedCaller takes a stack from its call site outwards. If the site has no name, it returns the nearest
// function outside the C and C++ libraries that has one. Otherwise it returns nothing.
func NamedCaller[F ~shownFrame](stack []F) string {
	if len(stack) == 0 || !isNameless(shownFrame(stack[0]).Function) {
		return ""
	}
	i := slices.IndexFunc(stack, func(frame F) bool {
		f := shownFrame(frame)
		saysNothing := f.Function == "_start" || strings.HasPrefix(f.Function, "[truncated")
		return !isNameless(f.Function) && !saysNothing && !InRuntime(Frame{Module: f.Module})
	})
	if i < 0 {
		return ""
	}
	return shownFrame(stack[i]).Function
}

// SiteName gives a call site as a person would want it: short, with its file and line or its [NamedCaller].
func SiteName[F ~shownFrame](function string, stack []F) string {
	if len(stack) == 0 {
		return function
	}
	site := shownFrame(stack[0])
	name := Place(function, site.File, site.Line)
	if caller := NamedCaller(stack); caller != "" {
		name += " (under " + Abbreviate(caller) + ")"
	}
	return name
}
