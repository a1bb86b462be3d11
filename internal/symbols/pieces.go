package symbols

import (
	"regexp"
	"strings"
)

var operatorName = regexp.MustCompile(`^operator(\(\)|\[\]| ?(new|delete)\b( ?\[\])?|"" ?\w+|` +
	`<=>|<<=?|>>=?|->\*?|&&|\|\||\+\+|--|[-+*/%^&|!=<>]=?|[~,])`)

// pieces splits a demangled name into the parts that must not be cut: a word, an operator's name, "::",
// a pair of brackets with all that is in them, or any other byte. An unmatched bracket takes the rest.
func pieces(name string) (all []string) {
	for name != "" {
		length := pieceLength(name, 0)
		all, name = append(all, name[:length]), name[length:]
	}
	return all
}

func pieceLength(text string, depth int) int {
	const deepest = 200
	kind := strings.IndexByte("(<[{", text[0])
	switch {
	case strings.HasPrefix(text, "::"), strings.HasPrefix(text, "->"):
		return 2
	case isWordByte(text[0]):
		return wordLength(text)
	case kind < 0:
		return 1
	case depth > deepest:
		return len(text)
	}
	closer, previous := ")>]}"[kind], ""
	for i := 1; i < len(text); i += len(previous) {
		rest := text[i:]
		switch {
		case strings.HasPrefix(previous, "(") && comparisonLength(rest) > 0:
			previous = rest[:comparisonLength(rest)]
		case rest[0] == closer:
			return i + 1
		case rest[0] == '<' && closer != '>': // it may be less-than, and cannot hide this closer
			previous = "<"
		default:
			previous = rest[:pieceLength(rest, depth+1)]
		}
	}
	return len(text)
}

// comparisonLength measures the operator in a template argument such as (N)<(4), from after its left operand.
func comparisonLength(text string) int {
	for _, operator := range []string{"<<", "<=", "<", ">=", ">>("} {
		if strings.HasPrefix(text, operator) {
			return len(strings.TrimSuffix(operator, "("))
		}
	}
	return 0
}

func wordLength(text string) (length int) {
	if strings.HasPrefix(text, "operator") {
		length = len(operatorName.FindString(text))
	}
	if length > 0 {
		return length
	}
	for length < len(text) && isWordByte(text[length]) {
		length++
	}
	return length
}

func isWordByte(c byte) bool {
	return c == '_' || c == '$' || c >= 0x80 || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}
