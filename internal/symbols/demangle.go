package symbols

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ianlancetaylor/demangle"
)

var (
	// A compiler's copy of a function has a suffix, which differs from build to build.
	cloneKinds  = strings.Fields("isra constprop part cold llvm lto_priv localalias __uniq")
	cloneSuffix = regexp.MustCompile(`(\.(` + strings.Join(cloneKinds, "|") + `)(\.\d+)?)+$|( \[clone [^]]*\])+$`)
	// What a C++ demangler makes of Rust's older mangling.
	halfRust = regexp.MustCompile(`^[\w$.:]+::h[0-9a-f]{16}$`)
	// The words before a function that a compiler made for the sake of another.
	helperPrefix = regexp.MustCompile(`^((non-virtual|virtual|covariant return) thunk to|(non-)?transaction clone for) `)
)

// readableName returns a function's name with neither parameters nor return type. The symbol may be
// mangled, or already demangled in full, as other tools' traces have it.
func readableName(symbol string) string {
	name := withoutCloneSuffix(symbol)
	if strings.Contains(name, "(") {
		return withoutSignature(name)
	}
	if strings.Contains(name, "::h") && halfRust.MatchString(name) {
		mangled := "_ZN"
		for part := range strings.SplitSeq(name, "::") {
			mangled += fmt.Sprint(len(part), part)
		}
		name = mangled + "E"
	}
	name = demangle.Filter(name, demangle.NoParams, demangle.NoEnclosingParams, demangle.MaxLength(12))
	if helperPrefix.MatchString(name) { // the demangler leaves these their parameters
		return withoutSignature(name)
	}
	return name
}

// withoutCloneSuffix spares the pattern most of each name, as those of Rust and C++ are long.
func withoutCloneSuffix(symbol string) string {
	for i := range len(symbol) {
		startsKind := func(kind string) bool { return strings.HasPrefix(symbol[i+1:], kind) }
		if symbol[i] == '.' && slices.ContainsFunc(cloneKinds, startsKind) || symbol[i] == ' ' && startsKind("[clone ") {
			return symbol[:i] + cloneSuffix.ReplaceAllString(symbol[i:], "")
		}
	}
	return symbol
}

const anonymousNamespace = "(anonymous namespace)"

func isParameters(piece string) bool {
	return piece[0] == '(' && piece[len(piece)-1] == ')' && piece != anonymousNamespace
}

func isQualifier(piece string) bool {
	return piece == " " || piece == "&" || piece == "const" || piece == "volatile" || piece == "restrict"
}

// withoutSignature leaves alone a name that does not end in parameters.
func withoutSignature(name string) string {
	prefix := helperPrefix.FindString(name)
	parts := pieces(name[len(prefix):])
	end := len(parts) - 1
	for end > 0 && isQualifier(parts[end]) {
		end--
	}
	if end <= 0 || !isParameters(parts[end]) {
		return name
	}
	parts = parts[:end]
	// In "void (*f<int>(int))(char)" the function is inside the type that it returns.
	last := parts[end-1]
	if (strings.HasPrefix(last, "(*") || strings.HasPrefix(last, "(&")) && !slices.Contains(parts, "operator") {
		return prefix + withoutSignature(strings.TrimLeft(last[1:len(last)-1], "*&"))
	}
	start := 0
	for i, piece := range parts {
		if piece == "operator" { // a conversion, whose type may have spaces
			break
		}
		if piece == " " && i > 0 && i+1 < len(parts) && !isQualifier(parts[i+1]) && parts[i+1][0] != '<' {
			start = i + 1
		}
	}
	return prefix + withoutEnclosingParameters(parts[start:], 0)
}

// withoutEnclosingParameters joins pieces, and empties the parameters of each function that is the scope
// of a lambda or a local class.
func withoutEnclosingParameters(parts []string, depth int) string {
	var joined strings.Builder
	for i, piece := range parts {
		next := i + 1
		for isParameters(piece) && next < len(parts) && isQualifier(parts[next]) {
			next++
		}
		switch {
		case isParameters(piece) && next < len(parts) && parts[next] == "::" && i > 0 && parts[i-1] != " ":
			piece = "()"
		case strings.Contains("(<{", piece[:1]) && len(piece) > 2 && depth < 50:
			inner := withoutEnclosingParameters(pieces(piece[1:len(piece)-1]), depth+1)
			if piece[0] == '<' && strings.HasSuffix(inner, ">") { // demanglers differ, and ours writes "> >"
				inner += " "
			}
			piece = piece[:1] + inner + piece[len(piece)-1:]
		}
		joined.WriteString(piece)
	}
	return joined.String()
}
