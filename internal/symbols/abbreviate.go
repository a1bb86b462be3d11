package symbols

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	traitImpl = regexp.MustCompile(`^<([^<>]*?)(?: as [^<>]*)?>|^.*<impl (?:[^<>]* for )?([^<>]*)>`)
	// Where the type is only a parameter, the trait says more.
	blanketImpl = regexp.MustCompile(`^<[A-Z] as ([^<>]*)>`)
	closures    = regexp.MustCompile(`(::(\{\{closure\}\}|\{closure#\d+\}))+`)
	lambda      = regexp.MustCompile(`^\{lambda.*(#\d+\})$`)
)

// Abbreviate shortens a long C++ or Rust name for a table: first by its arguments, and then by
// its outer namespaces. It never cuts inside brackets. Data keeps the whole name.
func Abbreviate(name string) string {
	const longest = 44
	if len(name) <= longest {
		return name
	}
	name = blanketImpl.ReplaceAllString(dropArguments(withoutSignature(name)), "$1")
	name = traitImpl.ReplaceAllString(name, "$1$2")
	name = closures.ReplaceAllString(name, "{closure}")
	scopes := splitScopes(name)
	// A lambda's own name says nothing, so the function that it is in stays.
	kept := 2
	if i := slices.IndexFunc(scopes, lambda.MatchString); i >= 0 {
		kept = len(scopes) - i + 1
	}
	for ; len(name) > longest && len(scopes) > kept; scopes = scopes[1:] {
		name = name[len(scopes[0])+len("::"):]
	}
	return name
}

// Place gives a function's short name, with as much of its file and line as is known.
func Place(function, file string, line int) string {
	name, base := Abbreviate(function), filepath.Base(file)
	if line != 0 && file != "" && strings.HasSuffix(name, base) {
		return fmt.Sprintf("%s:%d", name, line)
	} else if line != 0 && file != "" {
		return fmt.Sprintf("%s (%s:%d)", name, base, line)
	} else if file != "" && !strings.HasSuffix(name, base) {
		return fmt.Sprintf("%s (%s)", name, base)
	}
	return name
}

// splitScopes splits a name at each "::" that is outside brackets, and outside the type of a conversion.
func splitScopes(name string) (scopes []string) {
	start, at := 0, 0
	for _, piece := range pieces(name) {
		if piece == "operator" {
			break
		}
		if piece == "::" {
			scopes, start = append(scopes, name[start:at]), at+len(piece)
		}
		at += len(piece)
	}
	return append(scopes, name[start:])
}

// dropArguments removes each <...> that follows a name, and the parameters of each lambda.
func dropArguments(name string) string {
	var kept []string
	for _, piece := range pieces(name) {
		previous := "::"
		if len(kept) > 0 {
			previous = kept[len(kept)-1]
		}
		switch {
		case piece[0] != '<' || !strings.HasSuffix(piece, ">"):
			kept = append(kept, lambda.ReplaceAllString(piece, "{lambda$1"))
		case previous == " " && len(kept) > 1 && strings.HasPrefix(kept[len(kept)-2], "operator"): // operator< <T>
			kept = kept[:len(kept)-1]
		case previous == "::" && len(kept) > 0 && !strings.HasPrefix(piece, "<impl "): // Rust's function::<T>
			kept = kept[:len(kept)-1]
		case previous == "::" || previous == " " || previous == "&": // Rust's <Type as Trait>
			kept = append(kept, "<"+dropArguments(piece[1:len(piece)-1])+">")
		}
	}
	return strings.Join(kept, "")
}
