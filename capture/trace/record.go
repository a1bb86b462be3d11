package trace

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"reflect"
)

const (
	magic   = "HEAPTAPE"
	version = 1
)

// headerFrame opens every trace: a zstd frame of one raw block, which holds the magic and the
// version. Being constant, it identifies even a file that was cut inside it.
const headerFrame = "\x28\xb5\x2f\xfd\x20\x09\x49\x00\x00" + magic + string(rune(version))

// The first byte of a record. A reader skips the tags it does not know.
const (
	tagOrigin = iota + 1
	tagProcess
	tagThread
	tagModule
	tagLocation
	tagStack
	tagSymbol
	tagWarning
	tagEvents
	tagEnd
	tagCut
	tagOmission
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendRecord(b []byte, tag byte, body []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(body))), body...)
}

func appendString(b []byte, s string) []byte {
	s = s[:min(len(s), maxString)]
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// appendFields encodes a catalog entry: each of its fields in turn.
func appendFields(b []byte, entry reflect.Value) []byte {
	for i := range entry.NumField() {
		switch field := entry.Field(i); {
		case field.CanUint():
			b = binary.AppendUvarint(b, field.Uint())
		case field.CanInt():
			b = binary.AppendUvarint(b, uint64(field.Int()))
		case field.Kind() == reflect.String:
			b = appendString(b, field.String())
		default:
			b = binary.AppendUvarint(b, uint64(field.Len()))
			for j := range field.Len() {
				b = appendString(b, field.Index(j).String())
			}
		}
	}
	return b
}

var errMalformed = errors.New("a record is malformed")

// A cursor reads from a record. After its first error it returns zeros.
type cursor struct {
	data []byte
	err  error
}

func (c *cursor) fail(err error) {
	if c.data = nil; c.err == nil {
		c.err = err
	}
}

func (c *cursor) number() uint64 {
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
	if len(b) > maxString {
		c.fail(errLongString)
		return ""
	}
	return string(b)
}

// fields decodes a catalog entry. Whatever follows its last field belongs to a later release.
func (c *cursor) fields(entry reflect.Value) {
	for i := range entry.NumField() {
		switch field := entry.Field(i); {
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
		default:
			var list []string
			n := c.count()
			if n > maxString {
				c.fail(errMalformed)
			}
			for ; n > 0 && c.err == nil; n-- {
				list = append(list, c.string())
			}
			field.Set(reflect.ValueOf(list))
		}
	}
}
