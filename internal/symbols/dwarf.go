package symbols

import (
	"cmp"
	"debug/dwarf"
	"io"
	"maps"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/internal/elffile"
)

// A unit is a compilation unit, and the addresses that are wanted of it.
type unit struct {
	data      *dwarf.Data
	entry     *dwarf.Entry
	addresses []uint64 // in order
	frames    map[uint64][]Frame
	names     map[dwarf.Offset]functionName
	err       error
}

// path completes a name that DWARF 5 leaves relative to the directory of compilation.
func (u *unit) path(file *dwarf.LineFile) string {
	if directory, _ := u.entry.Val(dwarf.AttrCompDir).(string); filepath.IsAbs(directory) && !filepath.IsAbs(file.Name) {
		return filepath.Join(directory, file.Name)
	}
	return file.Name
}

type functionName struct{ linkage, plain string }

// sourceFrames returns the frames at each of some addresses, from the innermost, with the names
// that are missing left empty. It reads the head of every unit, and the rest of only those that
// hold an address, on all cores. With an error, it returns what could be read.
func sourceFrames(file *elffile.File, addresses []uint64) (map[uint64][]Frame, error) {
	data, err := file.MappedDWARF()
	if err != nil {
		return nil, err
	}
	var units []*unit
	var group sync.WaitGroup
	turns := make(chan struct{}, runtime.GOMAXPROCS(0))
	err = elffile.Guard(func() error {
		for reader := data.Reader(); ; reader.SkipChildren() {
			entry, err := reader.Next()
			if entry == nil {
				return err
			}
			u := &unit{data: data, entry: entry, addresses: addresses, frames: map[uint64][]Frame{}, names: map[dwarf.Offset]functionName{}}
			u.addresses = slices.Compact(slices.Sorted(slices.Values(u.within(entry))))
			if len(u.addresses) > 0 {
				units = append(units, u)
				turns <- struct{}{}
				group.Go(func() { u.err = elffile.Guard(u.read); <-turns })
			}
		}
	})
	group.Wait()
	runtime.KeepAlive(data)
	frames := map[uint64][]Frame{}
	for _, u := range slices.Backward(units) { // where several claim an address, the linker kept the first one's code
		maps.Copy(frames, u.frames)
		err = cmp.Or(err, u.err)
	}
	return frames, err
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
func (u *unit) within(entry *dwarf.Entry) (found []uint64) {
	ranges, _ := u.data.Ranges(entry)
	for _, r := range ranges {
		if r[0] > 1 { // a linker moves the code that it discards to 0 or 1
			found = append(found, between(u.addresses, r[0], r[1])...)
		}
	}
	return found
}

func (u *unit) read() error {
	files, err := u.readLines()
	if err != nil {
		return err
	}
	scopes, err := u.readScopes(true)
	if err == nil && len(scopes) < len(u.addresses) { // gcc puts a lambda's code inside its enclosing function's entry
		scopes, err = u.readScopes(false)
	}
	for _, address := range u.addresses {
		if len(scopes[address]) == 0 {
			continue
		}
		// The line table has the innermost frame's place, and each inlined scope has its caller's.
		var frames []Frame
		var next Frame
		if len(u.frames[address]) > 0 {
			next = u.frames[address][0]
		}
		for _, scope := range slices.Backward(scopes[address]) {
			name := u.name(scope, 0)
			next.Mangled, next.Function = name.linkage, name.plain
			frames, next = append(frames, next), Frame{}
			if file, ok := scope.Val(dwarf.AttrCallFile).(int64); ok && uint64(file) < uint64(len(files)) && files[file] != nil {
				line, _ := scope.Val(dwarf.AttrCallLine).(int64)
				next.File, next.Line = u.path(files[file]), int(line)
			}
		}
		u.frames[address] = frames
	}
	return err
}

func (u *unit) readLines() ([]*dwarf.LineFile, error) {
	reader, err := u.data.LineReader(u.entry)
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
				u.frames[address] = []Frame{{File: u.path(previous.File), Line: previous.Line}}
			}
		}
	}
}

// readScopes returns the function around each address, and then those inlined into it there.
// In haste it looks only inside namespaces and the code around the addresses.
func (u *unit) readScopes(haste bool) (map[uint64][]*dwarf.Entry, error) {
	scopes, reader := map[uint64][]*dwarf.Entry{}, u.data.Reader()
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
			for _, address := range u.within(entry) {
				wanted = true
				if entry.Tag == dwarf.TagSubprogram {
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
func (u *unit) name(entry *dwarf.Entry, depth int) functionName {
	name, known := u.names[entry.Offset]
	if known || depth > 8 {
		return name
	}
	const mipsLinkageName = 0x2007
	name.plain, _ = entry.Val(dwarf.AttrName).(string)
	name.linkage, _ = entry.Val(dwarf.AttrLinkageName).(string)
	if name.linkage == "" {
		name.linkage, _ = entry.Val(mipsLinkageName).(string)
	}
	for _, attribute := range []dwarf.Attr{dwarf.AttrAbstractOrigin, dwarf.AttrSpecification} {
		if offset, ok := entry.Val(attribute).(dwarf.Offset); ok && name.linkage == "" {
			reader := u.data.Reader()
			reader.Seek(offset)
			if origin, _ := reader.Next(); origin != nil {
				more := u.name(origin, depth+1)
				name = functionName{more.linkage, cmp.Or(name.plain, more.plain)}
			}
		}
	}
	u.names[entry.Offset] = name
	return name
}
