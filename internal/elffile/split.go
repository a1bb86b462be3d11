package elffile

// With -gsplit-dwarf a binary keeps a skeleton of each unit, with its lines and addresses. The unit's
// functions are in a .dwo file, or in a .dwp package of those. debug/dwarf knows nothing of this, so
// here a unit's share of each section is cut out and handed to it as though it were a whole file.

import (
	"bytes"
	"cmp"
	"debug/dwarf"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
)

// GNU's forerunners, for DWARF 4, of what DWARF 5 has.
const (
	attrGNUDwoName    dwarf.Attr = 0x2130
	attrGNUDwoID      dwarf.Attr = 0x2131
	attrGNURangesBase dwarf.Attr = 0x2132
	attrGNUAddrBase   dwarf.Attr = 0x2133

	formGNUAddrIndex, formAddrx = 0x1f01, 0x1b
	formGNUStrIndex, formStrx   = 0x1f02, 0x1a
)

// ErrNoSuchUnit says that a .dwo or .dwp file does not hold the unit that was asked for.
var ErrNoSuchUnit = errors.New("it is from another build")

// A Skeleton is what a binary keeps of a split unit.
type Skeleton struct {
	ID        uint64
	Path      string // of the .dwo file; it may be relative to Directory
	Directory string // of compilation

	addresses, ranges []byte // from where the unit's begin
	base              uint64 // what its ranges count from
}

// Skeleton returns nil unless a unit of this file is the skeleton of a split one. Use it under Guard.
func (f *File) Skeleton(unit *dwarf.Entry) *Skeleton {
	path, _ := cmp.Or(unit.Val(dwarf.AttrDwoName), unit.Val(attrGNUDwoName)).(string)
	if path == "" {
		return nil
	}
	set, _ := f.sectionSet("", "info", "addr", "ranges") // MappedDWARF has read them
	addressBase, _ := cmp.Or(unit.Val(dwarf.AttrAddrBase), unit.Val(attrGNUAddrBase)).(int64)
	rangesBase, _ := unit.Val(attrGNURangesBase).(int64)
	s := &Skeleton{ID: f.unitID(set["info"], unit), Path: path, addresses: set["addr"][addressBase:], ranges: set["ranges"][rangesBase:]}
	s.Directory, _ = unit.Val(dwarf.AttrCompDir).(string)
	s.base, _ = unit.Val(dwarf.AttrLowpc).(uint64)
	return s
}

// unitID returns what ties a skeleton to its unit: an attribute, or in DWARF 5 the end of the unit's header.
func (f *File) unitID(info []byte, unit *dwarf.Entry) uint64 {
	if id, ok := unit.Val(attrGNUDwoID).(int64); ok {
		return uint64(id)
	}
	return f.ByteOrder.Uint64(info[unit.Offset-8:])
}

// A SplitUnit is the part of a unit that is outside the binary. It is good until its file is closed.
type SplitUnit struct {
	Data  *dwarf.Data
	Entry *dwarf.Entry

	id, base     uint64
	rangesHeader int64 // how much was cut from the start of .debug_rnglists.dwo
}

// Ranges is like Data.Ranges, which would look for the base address in this unit and not in its skeleton.
func (u *SplitUnit) Ranges(entry *dwarf.Entry) ([][2]uint64, error) {
	field := entry.AttrField(dwarf.AttrRanges)
	if field == nil {
		return u.Data.Ranges(entry)
	}
	list := *field
	if offset, ok := list.Val.(int64); ok {
		list.Val = offset - u.rangesHeader
	}
	base := dwarf.Field{Attr: dwarf.AttrEntrypc, Val: u.base, Class: dwarf.ClassAddress}
	return u.Data.Ranges(&dwarf.Entry{Offset: entry.Offset, Tag: dwarf.TagCompileUnit, Field: []dwarf.Field{list, base}})
}

// HasSplitUnits says whether this is a .dwo or a .dwp file.
func (f *File) HasSplitUnits() bool { return f.debugSection("info.dwo") != nil }

// IsPackage says whether this is a .dwp file.
func (f *File) IsPackage() bool { return f.debugSection("cu_index") != nil }

// SplitIDs lists the units in a .dwo or .dwp file.
func (f *File) SplitIDs() (ids []uint64) {
	Guard(func() error {
		if f.IsPackage() {
			index, err := f.packageIndex()
			ids = index.ids()
			return err
		}
		units, err := f.splitUnits(&Skeleton{})
		for _, unit := range units {
			ids = append(ids, unit.id)
		}
		return err
	})
	return ids
}

// SplitUnit finds a skeleton's unit in a .dwo or .dwp file.
func (f *File) SplitUnit(skeleton *Skeleton) (found *SplitUnit, err error) {
	err = Guard(func() error {
		units, err := f.splitUnits(skeleton)
		for _, unit := range units {
			if unit.id == skeleton.ID {
				found = unit
				return nil
			}
		}
		return cmp.Or(err, ErrNoSuchUnit)
	})
	return found, err
}

// splitUnits returns all the units of a .dwo file, or the skeleton's from a package.
func (f *File) splitUnits(skeleton *Skeleton) (units []*SplitUnit, err error) {
	set, err := f.sectionSet(".dwo", "info", "abbrev", "str", "str_offsets", "rnglists")
	if err != nil {
		return nil, err
	}
	if f.IsPackage() {
		index, err := f.packageIndex()
		if err != nil || !index.narrow(set, skeleton.ID) {
			return nil, err
		}
		return f.parseSplit(set, skeleton)
	}
	for _, section := range f.Sections { // with -fdebug-types-section, each type has one of the same name
		if section.Name != ".debug_info.dwo" && section.Name != ".zdebug_info.dwo" {
			continue
		}
		set["info"], err = f.mapped(section)
		if err != nil {
			return nil, err
		}
		more, err := f.parseSplit(maps.Clone(set), skeleton)
		if err != nil {
			return nil, err
		}
		units = append(units, more...)
	}
	return units, nil
}

func (f *File) parseSplit(set sectionSet, skeleton *Skeleton) (units []*SplitUnit, err error) {
	lengthSize, offsetSize := 4, 4
	if f.ByteOrder.Uint32(set["info"]) == 0xffffffff { // 64-bit DWARF
		lengthSize, offsetSize = 12, 8
	}
	// A split unit's indexes count from the end of each section's header, and debug/dwarf's from the start.
	rangesHeader := 0
	if version := f.ByteOrder.Uint16(set["info"][lengthSize:]); version >= 5 {
		rangesHeader = min(lengthSize+8, len(set["rnglists"]))
		set["rnglists"] = set["rnglists"][rangesHeader:]
		set["str_offsets"] = set["str_offsets"][min(2*offsetSize, len(set["str_offsets"])):]
	} else {
		set["abbrev"], set["ranges"] = withStandardForms(set["abbrev"]), skeleton.ranges
	}
	set["addr"] = skeleton.addresses
	data, heads, err := set.parse(f.ByteOrder)
	for _, head := range heads {
		if head.Tag == dwarf.TagCompileUnit {
			units = append(units, &SplitUnit{data, head, f.unitID(set["info"], head), skeleton.base, int64(rangesHeader)})
		}
	}
	return units, err
}

// withStandardForms copies a table of abbreviations, with GNU's two forms of index changed to DWARF 5's,
// which are encoded alike. The new numbers are padded to the length of the old, so nothing moves.
func withStandardForms(table []byte) []byte {
	const formImplicitConst = 0x21
	table = bytes.Clone(table)
	rest := table
	next := func() uint64 {
		number, _ := binary.Uvarint(rest)
		length := 1 + slices.IndexFunc(rest, func(b byte) bool { return b < 0x80 })
		rest = rest[cmp.Or(length, len(rest)):]
		return number
	}
	for len(rest) > 0 {
		if code := next(); code == 0 {
			continue
		}
		next() // the tag
		next() // whether it has children
		for {
			attribute := next()
			at := rest
			form := next()
			if attribute == 0 && form == 0 {
				break
			}
			switch form {
			case formGNUAddrIndex:
				at[0], at[1] = 0x80|formAddrx, 0
			case formGNUStrIndex:
				at[0], at[1] = 0x80|formStrx, 0
			case formImplicitConst:
				next()
			}
		}
	}
	return table
}
