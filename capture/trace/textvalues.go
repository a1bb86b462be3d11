package trace

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// parseTextValue reads the value at the start of text into a field, or onto the end of a list.
func parseTextValue(key string, text []byte, field reflect.Value) (rest []byte, err error) {
	if field.CanUint() || field.CanInt() {
		word, rest := lines.CutField(text)
		n, err := parseTextNumber(key, string(word))
		switch {
		case err != nil:
			return nil, err
		case field.CanInt():
			field.SetInt(int64(n))
		case field.OverflowUint(n):
			return nil, fmt.Errorf("%s is too large", key)
		default:
			field.SetUint(n)
		}
		return rest, nil
	}
	if isNumbers(field) {
		word, rest := lines.CutField(text)
		list := field.Addr().Interface().(*[]uint64)
		for item := range strings.SplitSeq(string(word), ",") {
			n, err := parseTextNumber(key, item)
			if err != nil {
				return nil, err
			}
			*list = append(*list, n)
		}
		return rest, nil
	}
	value, rest, err := cutQuoted(key, text)
	switch {
	case err != nil:
		return nil, err
	case len(value) > limits.String:
		return nil, limits.ErrLongString
	case field.Kind() == reflect.String:
		field.SetString(value)
	default:
		field.Set(reflect.Append(field, reflect.ValueOf(value)))
	}
	return rest, nil
}

// cutQuoted splits off the string, quoted as in Go, at the start of text.
func cutQuoted(key string, text []byte) (value string, rest []byte, err error) {
	// Only the string itself is copied, or a line of many strings would take quadratic time.
	for end := 1; end < len(text); end++ {
		if text[end] == '\\' && text[0] != '`' {
			end++
		} else if text[end] == text[0] {
			value, err = strconv.Unquote(string(text[:end+1]))
			if err != nil {
				break
			}
			return value, lines.SkipSpace(text[end+1:]), nil
		}
	}
	return "", nil, fmt.Errorf("%s is not a quoted string", key)
}

// parseTextNumber reads a decimal number, or a hexadecimal one after 0x.
func parseTextNumber(key, text string) (uint64, error) {
	digits, base := text, 10
	if len(text) > 2 && strings.EqualFold(text[:2], "0x") {
		digits, base = text[2:], 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is %q, which is not a 64-bit number", key, text)
	}
	return n, nil
}
