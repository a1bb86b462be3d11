package debuginfo

import (
	"debug/dwarf"

	"github.com/heaptape/heaptape/internal/dense"
)

// A field is an attribute that this package has a use for.
type field uint8

const (
	ignored field = iota
	name
	linkageName
	abstractOrigin
	specification
	lowPC
	highPC
	rangeList
	callFile
	callLine

	// The rest are those of a unit's first entry.
	lineProgram
	compileDirectory
	stringOffsetsBase
	addressesBase
	rangeListsBase
	splitRangesBase
	splitPath
	splitID
	fieldCount
)

func fieldOf(attribute dwarf.Attr) field {
	const mipsLinkageName, gnuDwoName, gnuDwoID, gnuRangesBase, gnuAddrBase = 0x2007, 0x2130, 0x2131, 0x2132, 0x2133
	switch attribute {
	case dwarf.AttrName:
		return name
	case dwarf.AttrLinkageName, mipsLinkageName:
		return linkageName
	case dwarf.AttrAbstractOrigin:
		return abstractOrigin
	case dwarf.AttrSpecification:
		return specification
	case dwarf.AttrLowpc:
		return lowPC
	case dwarf.AttrHighpc:
		return highPC
	case dwarf.AttrRanges:
		return rangeList
	case dwarf.AttrCallFile:
		return callFile
	case dwarf.AttrCallLine:
		return callLine
	case dwarf.AttrStmtList:
		return lineProgram
	case dwarf.AttrCompDir:
		return compileDirectory
	case dwarf.AttrStrOffsetsBase:
		return stringOffsetsBase
	case dwarf.AttrAddrBase, gnuAddrBase:
		return addressesBase
	case dwarf.AttrRnglistsBase:
		return rangeListsBase
	case gnuRangesBase:
		return splitRangesBase
	case dwarf.AttrDwoName, gnuDwoName:
		return splitPath
	case gnuDwoID:
		return splitID
	}
	return ignored
}

// An entry is the fields of one of a unit's nodes.
type entry [fieldCount]value

// A layout is what DWARF calls an abbreviation: the tag and the attributes that many entries share.
type layout struct {
	tag         dwarf.Tag // zero for a code that is not in use
	hasChildren bool
	hasCode     bool // it is a function, inlined or not, and has addresses
	size        int  // of all the attributes, or varies
	attributes  []attribute
}

type attribute struct {
	field    field
	form     form
	size     int   // or varies
	constant int64 // for formImplicitConst
}

func (l *layout) isFunction() bool {
	return l.tag == dwarf.TagSubprogram || l.tag == dwarf.TagInlinedSubroutine
}

// readLayouts returns the unit's by their codes. It stops after the code last, unless that is zero.
func (u *Unit) readLayouts(last uint64) (layouts []layout) {
	const highestCode = 1 << 18 // compilers number them from 1
	c := u.data.cursor(u.data.abbreviations, u.layoutsOffset)
	for c.more() {
		code := c.unsigned()
		if code == 0 || code > highestCode {
			break
		}
		layouts = dense.Reach(layouts, int(code))
		layouts[code] = u.readLayout(&c)
		if code == last {
			break
		}
	}
	return layouts
}

func (u *Unit) readLayout(c *cursor) layout {
	l := layout{tag: dwarf.Tag(c.unsigned()), hasChildren: c.byte() != 0, attributes: make([]attribute, 0, 8)}
	for {
		kind, f := dwarf.Attr(c.unsigned()), form(c.unsigned())
		if kind == 0 && f == 0 {
			return l
		}
		a := attribute{field: fieldOf(kind), form: f, size: u.sizeOf(f)}
		if f == formImplicitConst {
			a.constant = c.signed()
		}
		if a.size == varies || l.size == varies {
			l.size = varies
		} else {
			l.size += a.size
		}
		l.hasCode = l.hasCode || l.isFunction() && (a.field == lowPC || a.field == rangeList)
		l.attributes = append(l.attributes, a)
	}
}

// readEntry reads what follows an entry's code.
func (u *Unit) readEntry(c *cursor, l *layout, e *entry) {
	*e = entry{}
	for _, a := range l.attributes {
		if a.form == formImplicitConst {
			e[a.field] = value{a.form, uint64(a.constant)}
		} else {
			e[a.field] = u.read(c, a.form)
		}
	}
}

// skipEntry passes over the same, in an entry whose size varies.
func (u *Unit) skipEntry(c *cursor, l *layout) {
	for i := range l.attributes {
		if a := &l.attributes[i]; a.size == varies {
			u.read(c, a.form)
		} else {
			c.at += a.size
		}
	}
}
