// Package debuginfo finds the functions, inlined ones too, and the lines at addresses, from DWARF 2 to 5.
//
// DWARF has no index of a unit's functions, so every entry before the wanted one must be passed. debug/dwarf
// allocates each entry and copies its strings. This reader passes most by adding their length, which makes
// it about six times as fast on a large Rust program. It also knows split units, and dwz's shared file.
//
// The sections are mapped, and are read with no checks but Go's own. Each exported function turns
// the panic that damage causes into an error.
package debuginfo

import (
	"encoding/binary"
	"sort"

	"github.com/heaptape/heaptape/internal/elffile"
)

// Data is the debug information of one file. It is good until that is closed.
type Data struct {
	Units []*Unit // in the file's order
	// Supplement is the file into which dwz moved what this one shares with others, if the caller has found it.
	Supplement *Data

	sections
	isBigEndian bool
}

type sections struct {
	info, abbreviations, lines, addresses []byte
	ranges, rangeLists                    []byte // before DWARF 5, and from it
	strings, lineStrings, stringOffsets   []byte
}

// byName lists the sections by what follows ".debug_".
func (s *sections) byName() map[string]*[]byte {
	return map[string]*[]byte{
		"info": &s.info, "abbrev": &s.abbreviations, "line": &s.lines, "addr": &s.addresses, "ranges": &s.ranges,
		"rnglists": &s.rangeLists, "str": &s.strings, "line_str": &s.lineStrings, "str_offsets": &s.stringOffsets,
	}
}

func mapSections(file *elffile.File, suffix string) (s sections, err error) {
	for name, contents := range s.byName() {
		if *contents, err = file.DebugSection(name + suffix); err != nil {
			break
		}
	}
	return s, err
}

// Read reads the first entry of each unit. With an error, it returns the units that it could.
func Read(file *elffile.File) (*Data, error) {
	s, err := mapSections(file, "")
	if err != nil {
		return &Data{}, err
	}
	return parse(file, s)
}

func parse(file *elffile.File, s sections) (*Data, error) {
	d := &Data{sections: s, isBigEndian: file.ByteOrder == binary.BigEndian}
	return d, elffile.Guard(func() error {
		const shortestHeader = 11
		for start := 0; start+shortestHeader < len(d.info); {
			c := d.cursor(d.info, uint64(start))
			offsetSize := c.enterLength()
			if c.more() { // or it is padding
				d.Units = append(d.Units, d.readUnit(c, start, offsetSize))
			}
			start = len(c.data)
		}
		return nil
	})
}

// unitAt returns the unit that holds an offset in .debug_info, or nil.
func (d *Data) unitAt(offset uint64) *Unit {
	if d == nil {
		return nil
	}
	i := sort.Search(len(d.Units), func(i int) bool { return offset < uint64(len(d.Units[i].info)) })
	if i == len(d.Units) {
		return nil
	}
	return d.Units[i]
}
