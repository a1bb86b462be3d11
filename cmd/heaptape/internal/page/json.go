package page

import (
	"encoding/json"
	"fmt"
	"io"
	"regexp"
)

// encoding/json leaves these controls as they are, and a terminal may act on them.
var highControl = regexp.MustCompile(`[\x{7f}-\x{9f}\x{202a}-\x{202e}\x{2066}-\x{2069}]`)

// WriteJSON writes data so that it is safe on a terminal, and reads back unchanged.
func WriteJSON(w io.Writer, data any) error {
	text, err := json.MarshalIndent(data, "", "  ")
	if err != nil {
		return err
	}
	_, err = w.Write(append(highControl.ReplaceAllFunc(text, func(match []byte) []byte {
		return fmt.Appendf(nil, `\u%04x`, []rune(string(match))[0])
	}), '\n'))
	return err
}
