package symbols

import (
	"cmp"
	"debug/dwarf"
	"io"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// debugInfo resolves a fixed set of addresses. At first it reads only the head of each compilation
// unit. It reads the rest of one when an address in it is asked for, resolves all of that unit's
// addresses in one pass, and keeps nothing else.
type debugInfo struct {
	data   *dwarf.Data
	units  map[uint64]*unit
	frames map[uint64][]Frame
	names  map[dwarf.Offset]functionName
}

type unit struct {
	entry     *dwarf.Entry
	addresses []uint64 // in order
	read      bool
}

// path completes a name that DWARF 5 leaves relative to the directory of compilation.
func (u *unit) path(file *dwarf.LineFile) string {
	if directory, _ := u.entry.Val(dwarf.AttrCompDir).(string); filepath.IsAbs(directory) && !filepath.IsAbs(file.Name) {
		return filepath.Join(directory, file.Name)
	}
	return file.Name
}

type functionName struct{ linkage, plain string }

func newDebugInfo(file *elffile.File, addresses []uint64) (*debugInfo, error) {
	data, err := file.MappedDWARF()
	if err != nil {
		return nil, err
	}
	d := &debugInfo{data, map[uint64]*unit{}, map[uint64][]Frame{}, map[dwarf.Offset]functionName{}}
	return d, elffile.Guard(func() error {
		for reader := data.Reader(); ; reader.SkipChildren() {
			entry, err := reader.Next()
			if entry == nil {
				return err
			}
			u := &unit{entry: entry}
			for _, address := range d.within(entry, addresses) {
				if d.units[address] == nil {
					d.units[address], u.addresses = u, append(u.addresses, address)
				}
			}
			slices.Sort(u.addresses)
		}
	})
}

// between returns the part of a sorted list that is from low up to high.
func between(addresses []uint64, low, high uint64) []uint64 {
	if len(addresses) == 0 || low >= high || high <= addresses[0] || low > addresses[len(addresses)-1] {
		return nil
	}
	first, _ := slices.BinarySearch(addresses, low)
	end, _ := slices.BinarySearch(addresses, high)
	return addresses[first:end]
}

// within returns the addresses that an entry covers.
func (d *debugInfo) within(entry *dwarf.Entry, addresses []uint64) (found []uint64) {
	ranges, _ := d.data.Ranges(entry)
	for _, r := range ranges {
		if r[0] > 1 { // a linker moves the code that it discards to 0 or 1
			found = append(found, between(addresses, r[0], r[1])...)
		}
	}
	return found
}

// at returns the frames at an address, from the innermost. Names that are missing are left empty.
func (d *debugInfo) at(address uint64) (frames []Frame, err error) {
	if u := d.units[address]; u != nil && !u.read {
		u.read = true
		err = elffile.Guard(func() error { return d.readUnit(u) })
		runtime.KeepAlive(d.data)
	}
	return slices.Clone(d.frames[address]), err
}

func (d *debugInfo) readUnit(u *unit) error {
	files, err := d.readLines(u)
	if err != nil {
		return err
	}
	scopes, err := d.readScopes(u, true)
	if err == nil && len(scopes) < len(u.addresses) { // gcc puts a lambda's code inside its enclosing function's entry
		scopes, err = d.readScopes(u, false)
	}
	for _, address := range u.addresses {
		if len(scopes[address]) == 0 {
			continue
		}
		// The line table has the innermost frame's place, and each inlined scope has its caller's.
		var frames []Frame
		var next Frame
		if len(d.frames[address]) > 0 {
			next = d.frames[address][0]
		}
		for _, scope := range slices.Backward(scopes[address]) {
			name := d.name(scope, 0)
			next.Mangled, next.Function = name.linkage, name.plain
			frames, next = append(frames, next), Frame{}
			if file, ok := scope.Val(dwarf.AttrCallFile).(int64); ok && uint64(file) < uint64(len(files)) && files[file] != nil {
				line, _ := scope.Val(dwarf.AttrCallLine).(int64)
				next.File, next.Line = u.path(files[file]), int(line)
			}
		}
		d.frames[address] = frames
	}
	return err
}

func (d *debugInfo) readLines(u *unit) ([]*dwarf.LineFile, error) {
	reader, err := d.data.LineReader(u.entry)
	if reader == nil {
		return nil, err
	}
	previous, discarded := dwarf.LineEntry{EndSequence: true}, false
	for row := (dwarf.LineEntry{}); ; previous = row {
		if err := reader.Next(&row); err == io.EOF {
			return reader.Files(), nil
		} else if err != nil {
			return nil, err
		}
		if previous.EndSequence {
			discarded = row.Address <= 1
		} else if !discarded && previous.File != nil {
			for _, address := range between(u.addresses, previous.Address, row.Address) {
				d.frames[address] = []Frame{{File: u.path(previous.File), Line: previous.Line}}
			}
		}
	}
}

// readScopes returns the function around each address, and then those inlined into it there.
// In haste it looks only inside namespaces and the code around the addresses.
func (d *debugInfo) readScopes(u *unit, haste bool) (map[uint64][]*dwarf.Entry, error) {
	scopes, reader := map[uint64][]*dwarf.Entry{}, d.data.Reader()
	reader.Seek(u.entry.Offset)
	for depth := 0; ; {
		entry, err := reader.Next()
		if entry == nil {
			return scopes, err
		}
		wanted := !haste
		switch entry.Tag {
		case 0:
			depth--
		case dwarf.TagCompileUnit, dwarf.TagNamespace, dwarf.TagModule, dwarf.TagLexDwarfBlock:
			wanted = true
		case dwarf.TagSubprogram, dwarf.TagInlinedSubroutine:
			for _, address := range d.within(entry, u.addresses) {
				if wanted = true; entry.Tag == dwarf.TagSubprogram {
					scopes[address] = []*dwarf.Entry{entry}
				} else if len(scopes[address]) > 0 {
					scopes[address] = append(scopes[address], entry)
				}
			}
		}
		if entry.Children && wanted {
			depth++
		} else {
			reader.SkipChildren()
		}
		if depth <= 0 {
			return scopes, nil
		}
	}
}

// name follows an entry to its abstract instance or its declaration, where the names are.
func (d *debugInfo) name(entry *dwarf.Entry, depth int) functionName {
	name, known := d.names[entry.Offset]
	if known || depth > 8 {
		return name
	}
	const mipsLinkageName = 0x2007
	name.plain, _ = entry.Val(dwarf.AttrName).(string)
	if name.linkage, _ = entry.Val(dwarf.AttrLinkageName).(string); name.linkage == "" {
		name.linkage, _ = entry.Val(mipsLinkageName).(string)
	}
	for _, attribute := range []dwarf.Attr{dwarf.AttrAbstractOrigin, dwarf.AttrSpecification} {
		if offset, ok := entry.Val(attribute).(dwarf.Offset); ok && name.linkage == "" {
			reader := d.data.Reader()
			reader.Seek(offset)
			if origin, _ := reader.Next(); origin != nil {
				more := d.name(origin, depth+1)
				name = functionName{more.linkage, cmp.Or(name.plain, more.plain)}
			}
		}
	}
	d.names[entry.Offset] = name
	return name
}
