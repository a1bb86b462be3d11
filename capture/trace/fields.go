package trace

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"reflect"
	"slices"
)

// This file holds what the parsers of text formats share.

// emit adds an event from the current line.
func (s *lineSource) emit(kind Kind, thread ThreadID, addr, size uint64) *Event {
	if !s.reader.wants(s.catalog.Thread(thread).Process, 1) {
		return &Event{}
	}
	if len(s.events) == cap(s.events) {
		s.events = slices.Grow(s.events, 1)
	}
	s.events = s.events[:len(s.events)+1]
	e := &s.events[len(s.events)-1]
	e.Stack, e.Time, e.Old, e.Align = 0, 0, 0, 0
	e.Kind, e.Thread, e.Addr, e.Size, e.Position = kind, thread, addr, size, s.line
	return e
}

// add appends an entry to one of the catalog's tables, within the limits, and returns its ID.
func add[ID ~uint32](c *checkedCatalog, tag byte, entry any) (ID, error) {
	t := tables[tag-tagProcess]
	id := t.of(&c.Catalog).Len() + 1
	return ID(id), c.put(t, uint64(id), reflect.ValueOf(entry))
}

// addOnlyThread gives a format that has no threads its process 1 and thread 1.
func (c *checkedCatalog) addOnlyThread() {
	c.Processes, c.Threads = []Process{{}}, []Thread{{Process: 1}}
}

// cutField splits off a line's first word.
func cutField(line []byte) (field, rest []byte) {
	end := 0
	for end < len(line) && line[end] != ' ' && line[end] != '\t' {
		end++
	}
	return line[:end], skipSpace(line[end:])
}

func skipSpace(line []byte) []byte {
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

func hasHexPrefix(text []byte) bool { return len(text) >= 2 && text[0] == '0' && text[1]|0x20 == 'x' }

// A fieldScanner reads numbers from a line. After its first error it returns zeros.
type fieldScanner struct {
	rest   []byte
	digits int // in the last number
	err    error
}

func (f *fieldScanner) more() bool { return f.err == nil && len(f.rest) > 0 }

func (f *fieldScanner) fail(what, notation string) uint64 {
	if field, _ := cutField(f.rest); f.err == nil && len(field) == 0 {
		f.err = fmt.Errorf("the %s is missing", what)
	} else if f.err == nil {
		f.err = fmt.Errorf("the %s, %s, is no 64-bit %s number", what, quoteStart(field), notation)
	}
	f.rest = nil
	return 0
}

// end steps past a number of n bytes, unless something is stuck to it.
func (f *fieldScanner) end(text []byte, n int) bool {
	if n == 0 || n < len(text) && text[n] != ' ' && text[n] != '\t' {
		return false
	}
	f.rest, f.digits = skipSpace(text[n:]), n
	return true
}

// hex reads a hexadecimal number, with 0x or without, or "(nil)".
func (f *fieldScanner) hex(what string) (value uint64) {
	text, n := f.rest, 0
	if hasHexPrefix(text) {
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

func (f *fieldScanner) decimal(what string) (value uint64) {
	n := 0
	for ; n < len(f.rest) && digitValues[f.rest[n]] < 10; n++ {
		high, low := bits.Mul64(value, 10)
		if value = low + uint64(f.rest[n]-'0'); high != 0 || value < low {
			return f.fail(what, "decimal")
		}
	}
	if !f.end(f.rest, n) {
		return f.fail(what, "decimal")
	}
	return value
}

// address reads a block's address. Where it ends a file that has no final line end, its length
// tells a line that was cut from one that an editor left so.
func (s *lineSource) address(f *fieldScanner) uint64 {
	addr := f.hex("address")
	if !s.whole && f.err == nil && len(f.rest) == 0 {
		if s.vouched = s.narrowest > 0; f.digits < s.narrowest {
			f.err = errors.New("the address is cut short")
		}
	} else if addr != 0 && (s.narrowest == 0 || f.digits < s.narrowest) {
		s.narrowest = f.digits
	}
	return addr
}

// product is a calloc's size.
func product(count, size uint64) uint64 {
	if high, low := bits.Mul64(count, size); high == 0 {
		return low
	}
	return math.MaxUint64
}
