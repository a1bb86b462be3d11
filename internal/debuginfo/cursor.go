package debuginfo

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// A cursor reads from a section.
type cursor struct {
	data        []byte // the section, up to the end of what is being read
	at          int
	isBigEndian bool
}

func (d *Data) cursor(section []byte, at uint64) cursor {
	return cursor{section[:len(section):len(section)], int(at), d.isBigEndian}
}

func (c *cursor) more() bool { return c.at < len(c.data) }

// skip never goes back, so that no damage makes a loop endless.
func (c *cursor) skip(length uint64) { c.at += len(c.data[c.at:][:length]) }

func (c *cursor) byte() byte {
	c.at++
	return c.data[c.at-1]
}

// fixed reads a number of up to eight bytes.
func (c *cursor) fixed(size int) (n uint64) {
	field := c.data[c.at:][:size]
	c.at += size
	if cap(field) >= 8 {
		n = binary.LittleEndian.Uint64(field[:8]) & (1<<uint(8*size) - 1)
	} else {
		for i, b := range field {
			n |= uint64(b) << (8 * i)
		}
	}
	if c.isBigEndian {
		return bits.ReverseBytes64(n) >> (64 - 8*size)
	}
	return n
}

// unsigned reads a LEB128 number.
func (c *cursor) unsigned() (n uint64) {
	for shift := uint(0); ; shift += 7 {
		b := c.byte()
		n |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return n
		}
	}
}

func (c *cursor) signed() int64 {
	start := c.at
	n := c.unsigned()
	spare := max(64-7*(c.at-start), 0)
	return int64(n<<spare) >> spare
}

// text reads up to a NUL, and copies nothing.
func (c *cursor) text() []byte {
	rest := c.data[c.at:]
	text := rest[:bytes.IndexByte(rest, 0)]
	c.at += len(text) + 1
	return text
}

// enterLength reads the length that starts a unit or a table, and ends the cursor there. How the
// length is written says how large offsets are.
func (c *cursor) enterLength() (offsetSize int) {
	length, offsetSize := c.fixed(4), 4
	if length == 0xffffffff {
		length, offsetSize = c.fixed(8), 8
	}
	end := c.at + len(c.data[c.at:][:length])
	c.data = c.data[:end:end]
	return offsetSize
}
