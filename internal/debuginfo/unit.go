package debuginfo

import (
	"debug/dwarf"
	"fmt"
	"sync"
)

// A Unit is a compilation unit. Several goroutines may use it at once.
type Unit struct {
	encoding
	data          *Data
	info          []byte // .debug_info, up to the unit's end
	start, first  int    // where its header is, and its first entry
	layoutsOffset uint64
	layouts       func() []layout
	head          entry // that first entry
	isCompiled    bool  // it is no type unit, nor a part that others share
	id            uint64

	// These are from where the unit's share begins. A split unit has some of them from its skeleton.
	addresses, stringOffsets, ranges []byte
	baseAddress                      uint64 // that its ranges count from
}

// readUnit takes a cursor that has read the unit's length.
func (d *Data) readUnit(c cursor, start, offsetSize int) *Unit {
	u := &Unit{data: d, info: c.data, start: start, encoding: encoding{version: int(c.fixed(2)), offsetSize: offsetSize}}
	u.readHeader(&c)
	u.first, u.layouts = c.at, sync.OnceValue(func() []layout { return u.readLayouts(0) })
	if code := c.unsigned(); code != 0 {
		l := &u.readLayouts(code)[code]
		u.readEntry(&c, l, &u.head)
		u.isCompiled = l.tag == dwarf.TagCompileUnit
	}
	if u.head[splitID].form != 0 {
		u.id = u.head[splitID].number
	}
	u.addresses, u.stringOffsets = from(d.addresses, u.head[addressesBase].number), from(d.stringOffsets, u.head[stringOffsetsBase].number)
	u.ranges = d.ranges
	if len(u.addresses) > 0 || !u.head[lowPC].form.isAddressIndex() { // a split unit has none of its own
		u.baseAddress = u.address(u.head[lowPC])
	}
	return u
}

func from(section []byte, offset uint64) []byte { return section[min(offset, uint64(len(section))):] }

func (u *Unit) readHeader(c *cursor) {
	const typeUnit, skeleton, splitUnit, splitTypeUnit = 2, 4, 5, 6
	switch u.version {
	case 2, 3, 4:
		u.layoutsOffset, u.addressSize = c.fixed(u.offsetSize), int(c.byte())
	case 5:
		kind := c.byte()
		u.addressSize, u.layoutsOffset = int(c.byte()), c.fixed(u.offsetSize)
		switch kind {
		case skeleton, splitUnit:
			u.id = c.fixed(8)
		case typeUnit, splitTypeUnit:
			c.skip(uint64(8 + u.offsetSize))
		}
	default:
		panic(fmt.Sprintf("a unit is in DWARF %d, and only 2 to 5 are known", u.version))
	}
	if u.addressSize != 4 && u.addressSize != 8 {
		panic(fmt.Sprintf("a unit has addresses of %d bytes", u.addressSize))
	}
}
