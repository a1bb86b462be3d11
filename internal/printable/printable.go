// Package printable makes text from a trace safe to show. A name or a command line may hold anything.
package printable

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Clean spells out control characters, direction overrides and bytes that are not UTF-8.
func Clean(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(text[:size])
		} else {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}
