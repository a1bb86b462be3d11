package symbols

import (
	"path/filepath"
	"regexp"
	"strings"
)

// A source is what a file's path says of the functions in it.
type source struct {
	scope      string // that goes before a bare name
	isStandard bool
}

// standardSource matches the headers and crates whose functions are inlined under bare names.
var standardSource = regexp.MustCompile(`/include/c\+\+/|^/rustc/|/rustlib/src/rust/library/|/hashbrown-[0-9.]+/|^/rust/deps/`)

func (t *Table) source(file string) source {
	s, known := t.sources[file]
	if !known {
		s = source{rustScope(file), standardSource.MatchString(file)}
		t.sources[file] = s
	}
	return s
}

var (
	rustSource  = regexp.MustCompile(`(?:^|/)([\w-]+?)(?:-\d+\.\d+[^/]*)?/src/((?:\w+/)*?\w+?)(?:/mod)?\.rs$`)
	pathToScope = strings.NewReplacer("/", "::", "-", "_")
)

// rustScope returns the crate and the module, as a Rust file's path gives them. With line tables
// only, every inlined clone or closure of a program would otherwise count as one site.
func rustScope(file string) string {
	if !strings.HasSuffix(file, ".rs") {
		return ""
	}
	parts := rustSource.FindStringSubmatch(file)
	if parts == nil {
		return strings.TrimSuffix(filepath.Base(file), ".rs") + "::"
	} else if parts[2] == "lib" || parts[2] == "main" {
		parts = parts[:2]
	}
	return pathToScope.Replace(strings.Join(parts[1:], "/")) + "::"
}
