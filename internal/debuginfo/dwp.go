package debuginfo

import (
	"encoding/binary"

	"github.com/heaptape/heaptape/internal/elffile"
)

// A packageIndex is a .dwp file's .debug_cu_index. It hashes a unit's ID to a row of two tables, which
// have a column for each section. A damaged one makes its methods panic, so use them under elffile.Guard.
type packageIndex struct {
	order          binary.ByteOrder
	version        uint32 // 2 is GNU's, for DWARF 4
	columns, slots uint64

	slotIDs, slotRows, kinds, offsets, sizes []byte
}

func readPackageIndex(f *elffile.File) (packageIndex, error) {
	rest, err := f.DebugSection("cu_index")
	if len(rest) == 0 {
		return packageIndex{}, err
	}
	take := func(size uint64) (part []byte) {
		part, rest = rest[:size:len(rest)], rest[size:]
		return part
	}
	word := func() uint64 { return uint64(f.ByteOrder.Uint32(take(4))) }
	index := packageIndex{order: f.ByteOrder, version: uint32(word()), columns: word()}
	rows := word()
	index.slots = word()
	index.slotIDs, index.slotRows = take(8*index.slots), take(4*index.slots)
	index.kinds, index.offsets, index.sizes = take(4*index.columns), take(4*index.columns*rows), take(4*index.columns*rows)
	return index, nil
}

func (x packageIndex) word(table []byte, i uint64) uint64 { return uint64(x.order.Uint32(table[4*i:])) }

func (x packageIndex) ids() (ids []uint64) {
	for slot := range x.slots {
		if x.word(x.slotRows, slot) != 0 {
			ids = append(ids, x.order.Uint64(x.slotIDs[8*slot:]))
		}
	}
	return ids
}

// row counts from 1, and is zero for a unit that is not there.
func (x packageIndex) row(id uint64) uint64 {
	for try := range x.slots {
		slot := (id + try*(id>>32|1)) & (x.slots - 1)
		if row := x.word(x.slotRows, slot); row == 0 || x.order.Uint64(x.slotIDs[8*slot:]) == id {
			return row
		}
	}
	return 0
}

// narrow cuts each section down to one unit's share, if the package has that unit.
func (x packageIndex) narrow(s *sections, id uint64) bool {
	row := x.row(id)
	if row == 0 {
		return false
	}
	byKind := map[uint64]*[]byte{1: &s.info, 3: &s.abbreviations, 6: &s.stringOffsets}
	if x.version != 2 {
		byKind[8] = &s.rangeLists
	}
	for column := range x.columns {
		if section, needed := byKind[x.word(x.kinds, column)]; needed {
			cell := (row-1)*x.columns + column
			*section = (*section)[x.word(x.offsets, cell):][:x.word(x.sizes, cell)]
		}
	}
	return true
}
