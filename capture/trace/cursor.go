package trace

import (
	"encoding/binary"
	"errors"
	"reflect"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

var errMalformed = errors.New("a record is malformed")

// A cursor reads from a record. After its first error it returns zeros.
type cursor struct {
	data []byte
	err  error
}

func (c *cursor) fail(err error) {
	c.data = nil
	if c.err == nil {
		c.err = err
	}
}

func (c *cursor) number() uint64 {
	if len(c.data) > 0 && c.data[0] < 0x80 {
		n := c.data[0]
		c.data = c.data[1:]
		return uint64(n)
	}
	n, size := binary.Uvarint(c.data)
	if size <= 0 {
		c.fail(errMalformed)
		return 0
	}
	c.data = c.data[size:]
	return n
}

// count reads the number of items to follow, each of which takes at least a byte.
func (c *cursor) count() int {
	n := c.number()
	if n > uint64(len(c.data)) {
		c.fail(errMalformed)
		return 0
	}
	return int(n)
}

func (c *cursor) take(n uint64) []byte {
	if n > uint64(len(c.data)) {
		c.fail(errMalformed)
		return nil
	}
	b := c.data[:n]
	c.data = c.data[n:]
	return b
}

func (c *cursor) bytes() []byte { return c.take(c.number()) }

func (c *cursor) string() string {
	b := c.bytes()
	if len(b) > limits.String {
		c.fail(limits.ErrLongString)
		return ""
	}
	return string(b)
}

// fields decodes a catalog entry. One from an earlier release may end before the later fields, which
// are then zero. Whatever follows the last field belongs to a later release.
func (c *cursor) fields(fields layout, entry reflect.Value) {
	for i := range fields {
		switch field := entry.Field(fields[i].index); {
		case fields[i].later && len(c.data) == 0:
			field.SetZero()
		case field.CanUint():
			n := c.number()
			if field.OverflowUint(n) {
				c.fail(errMalformed)
			}
			field.SetUint(n)
		case field.CanInt():
			field.SetInt(int64(c.number()))
		case field.Kind() == reflect.String:
			field.SetString(c.string())
		case isNumbers(field):
			field.Set(reflect.ValueOf(readList(c, c.number)))
		default:
			field.Set(reflect.ValueOf(readList(c, c.string)))
		}
	}
}

func readList[T any](c *cursor, item func() T) (list []T) {
	n := c.count()
	if n > limits.List {
		c.fail(limits.ErrLongList)
	}
	for ; n > 0 && c.err == nil; n-- {
		list = append(list, item())
	}
	return list
}
