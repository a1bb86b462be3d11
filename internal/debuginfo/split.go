package debuginfo

// With -gsplit-dwarf a binary keeps a skeleton of each unit, with its lines and addresses. The unit's
// functions are in a .dwo file, or in a .dwp package of those.

import (
	"cmp"
	"errors"

	"github.com/heaptape/heaptape/internal/elffile"
)

var errNoSuchUnit = errors.New("it is from another build")

// A Skeleton is what a binary keeps of a split unit.
type Skeleton struct {
	ID        uint64
	Path      string // of the .dwo file; it may be relative to Directory
	Directory string // of compilation

	unit *Unit
}

// Skeleton returns nil unless the unit is that of a split one.
func (u *Unit) Skeleton() (s *Skeleton, err error) {
	err = elffile.Guard(func() error {
		if path := u.text(u.head[splitPath], u.info); path != "" {
			s = &Skeleton{u.id, path, u.text(u.head[compileDirectory], u.info), u}
		}
		return nil
	})
	return s, err
}

// IsPackage says whether a file is a .dwp.
func IsPackage(file *elffile.File) bool { return file.HasDebugSection("cu_index") }

// HasSplitUnits says whether it is that, or a .dwo.
func HasSplitUnits(file *elffile.File) bool { return file.HasDebugSection("info.dwo") }

// SplitIDs lists the units in a .dwo or .dwp file.
func SplitIDs(file *elffile.File) (ids []uint64) {
	elffile.Guard(func() error {
		if IsPackage(file) {
			index, err := readPackageIndex(file)
			ids = index.ids()
			return err
		}
		units, err := splitUnits(file, 0)
		for _, u := range units {
			ids = append(ids, u.id)
		}
		return err
	})
	return ids
}

// RestIn finds the skeleton's unit in a .dwo or .dwp file.
func (s *Skeleton) RestIn(file *elffile.File) (found *Unit, err error) {
	err = elffile.Guard(func() error {
		units, err := splitUnits(file, s.ID)
		for _, u := range units {
			if u.id == s.ID {
				u.join(s.unit)
				found = u
				return nil
			}
		}
		return cmp.Or(err, errNoSuchUnit)
	})
	return found, err
}

// join gives a split unit what it leaves unsaid. In DWARF 5 its indexes count from the end of each section's header.
func (u *Unit) join(skeleton *Unit) {
	u.addresses, u.baseAddress = skeleton.addresses, skeleton.baseAddress
	if u.version < 5 {
		u.ranges = from(skeleton.ranges, skeleton.head[splitRangesBase].number)
		return
	}
	lengthSize := uint64(2*u.offsetSize - 4)
	u.stringOffsets, u.head[rangeListsBase].number = from(u.data.stringOffsets, lengthSize+4), lengthSize+8
}

// splitUnits returns all the units of a .dwo file, or from a package the one with an ID.
func splitUnits(file *elffile.File, id uint64) (units []*Unit, err error) {
	s, err := mapSections(file, ".dwo")
	if err != nil {
		return nil, err
	}
	infos, err := file.DebugSections("info.dwo") // with -fdebug-types-section, each type has one of the same name
	if IsPackage(file) {
		index, err := readPackageIndex(file)
		if err != nil || !index.narrow(&s, id) {
			return nil, err
		}
		infos = [][]byte{s.info}
	}
	for _, s.info = range infos {
		data, damage := parse(file, s)
		for _, u := range data.Units {
			if u.isCompiled {
				units = append(units, u)
			}
		}
		err = cmp.Or(err, damage)
	}
	return units, err
}
