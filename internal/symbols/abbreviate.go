package symbols

import (
	"regexp"
	"strings"
)

var (
	traitImpl = regexp.MustCompile(`^<([^<>]*?)(?: as [^<>]*)?>|^.*<impl (?:[^<>]* for )?([^<>]*)>`)
	closures  = regexp.MustCompile(`(::(\{\{closure\}\}|\{closure#\d+\}))+`)
)

// Abbreviate shortens a long C++ or Rust name for a table: first by its type arguments, and then by
// its outer namespaces. Data keeps the whole name.
func Abbreviate(name string) string {
	const longest = 44
	if len(name) <= longest {
		return name
	}
	name = traitImpl.ReplaceAllString(dropTypeArguments(name), "$1$2")
	name = closures.ReplaceAllString(name, "{closure}")
	for len(name) > longest && strings.Count(name, "::") > 1 {
		_, name, _ = strings.Cut(name, "::")
	}
	return name
}

// dropTypeArguments removes each <...> that follows an identifier, unless the brackets do not match.
func dropTypeArguments(name string) string {
	var kept strings.Builder
	depth := 0
	for i := range len(name) {
		switch c := name[i]; {
		case c == '<' && (depth > 0 || i > 0 && !strings.ContainsRune(":< &(", rune(name[i-1]))):
			depth++
		case c == '>' && depth > 0 && name[i-1] != '-':
			depth--
		case depth == 0:
			kept.WriteByte(c)
		}
	}
	if depth != 0 {
		return name
	}
	return kept.String()
}
