package lines

import (
	"errors"
	"fmt"
	"math/bits"
)

// Quote returns the start of some text, fit for a message.
func Quote(text []byte) string {
	if len(text) > 40 {
		return fmt.Sprintf("%q...", text[:40])
	}
	return fmt.Sprintf("%q", text)
}

// CutField splits off a line's first word.
func CutField(line []byte) (field, rest []byte) {
	end := 0
	for end < len(line) && line[end] != ' ' && line[end] != '\t' {
		end++
	}
	return line[:end], SkipSpace(line[end:])
}

// SkipSpace drops leading spaces and tabs.
func SkipSpace(line []byte) []byte {
	for len(line) > 0 && (line[0] == ' ' || line[0] == '\t') {
		line = line[1:]
	}
	return line
}

const notDigit = 0xff

var digitValues = func() (values [256]byte) {
	for i := range values {
		values[i] = notDigit
	}
	for i := range byte(16) {
		values["0123456789abcdef"[i]], values["0123456789ABCDEF"[i]] = i, i
	}
	return values
}()

// HasHexPrefix says whether text starts with 0x or 0X.
func HasHexPrefix(text []byte) bool { return len(text) >= 2 && text[0] == '0' && text[1]|0x20 == 'x' }

// IsDigit says whether a byte is a decimal digit.
func IsDigit(b byte) bool { return digitValues[b] < 10 }

// Fields reads numbers from a line. After its first error it returns zeros.
// The argument "what" of its methods names the field in that error.
type Fields struct {
	Rest   []byte // what is left of the line
	Digits int    // in the last number
	Err    error  // the first error
}

// More says whether another field follows.
func (f *Fields) More() bool { return f.Err == nil && len(f.Rest) > 0 }

func (f *Fields) fail(what, notation string) uint64 {
	field, _ := CutField(f.Rest)
	switch {
	case f.Err != nil:
	case len(field) == 0:
		f.Err = fmt.Errorf("the %s is missing", what)
	default:
		f.Err = fmt.Errorf("the %s, %s, is no 64-bit %s number", what, Quote(field), notation)
	}
	f.Rest = nil
	return 0
}

// end steps past a number of n bytes, unless something is stuck to it.
func (f *Fields) end(text []byte, n int) bool {
	if n == 0 || n < len(text) && text[n] != ' ' && text[n] != '\t' {
		return false
	}
	f.Rest, f.Digits = SkipSpace(text[n:]), n
	return true
}

// Hex reads a hexadecimal number, with 0x or without, or "(nil)".
func (f *Fields) Hex(what string) (value uint64) {
	text, n := f.Rest, 0
	if HasHexPrefix(text) {
		text = text[2:]
	}
	for ; n < len(text) && digitValues[text[n]] != notDigit && value>>60 == 0; n++ {
		value = value<<4 | uint64(digitValues[text[n]])
	}
	if n == 0 && len(text) >= 5 && (string(text[:5]) == "(nil)" || string(text[:5]) == "(NIL)") {
		n = 5
	}
	if !f.end(text, n) {
		return f.fail(what, "hexadecimal")
	}
	return value
}

// Decimal reads a decimal number.
func (f *Fields) Decimal(what string) (value uint64) {
	n := 0
	for ; n < len(f.Rest) && digitValues[f.Rest[n]] < 10; n++ {
		high, low := bits.Mul64(value, 10)
		value = low + uint64(f.Rest[n]-'0')
		if high != 0 || value < low {
			return f.fail(what, "decimal")
		}
	}
	if !f.end(f.Rest, n) {
		return f.fail(what, "decimal")
	}
	return value
}

// Address reads a block's address. Where it ends a file that has no final line end, its length
// tells a line that was cut from one that an editor left so.
func (s *Scanner) Address(f *Fields) uint64 {
	addr := f.Hex("address")
	if !s.whole && f.Err == nil && len(f.Rest) == 0 {
		s.uncut = s.narrowest > 0
		if f.Digits < s.narrowest {
			f.Err = errors.New("the address is cut short")
		}
	} else if addr != 0 && (s.narrowest == 0 || f.Digits < s.narrowest) {
		s.narrowest = f.Digits
	}
	return addr
}
