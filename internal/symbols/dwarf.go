package symbols

import (
	"cmp"
	"debug/dwarf"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
)

// A unit is a compilation unit, and the addresses that are wanted of it.
type unit struct {
	data       *dwarf.Data
	entry      *dwarf.Entry
	supplement *supplement        // nil unless dwz made one, and it was found
	skeleton   *elffile.Skeleton  // nil unless the unit is split
	split      *elffile.SplitUnit // the rest of it, if that was found
	addresses  []uint64           // in order
	frames     map[uint64][]Frame
	names      map[entryKey]functionName
	nameless   bool // some function's name was not to be found
	err        error
}

// path mends the two names that debug/dwarf gets wrong in DWARF 5. It leaves some relative to the
// directory of compilation, and puts that directory before the unit's own file even if that is absolute.
func (u *unit) path(file *dwarf.LineFile) string {
	directory, _ := u.entry.Val(dwarf.AttrCompDir).(string)
	_, head, _ := u.scopes()
	if own, _ := head.Val(dwarf.AttrName).(string); filepath.IsAbs(own) && file.Name == filepath.Join(directory, own) {
		return own
	}
	if filepath.IsAbs(directory) && !filepath.IsAbs(file.Name) {
		return filepath.Join(directory, file.Name)
	}
	return file.Name
}

// sourceFrames returns the frames at each of some addresses, from the innermost, with the names
// that are missing left empty. It reads the head of every unit, and the rest of only those that
// hold an address, on all cores. With an error, it returns what could be read.
func (t *Table) sourceFrames(module trace.Module, file *elffile.File, addresses []uint64) (map[uint64][]Frame, error) {
	units, err := unitsHolding(file, addresses)
	if len(units) == 0 {
		return nil, err
	}
	shared := t.openSupplement(module, file)
	defer shared.close()
	splits := t.newSplitFinder(module, file)
	defer splits.close()

	var group sync.WaitGroup
	turns := make(chan struct{}, runtime.GOMAXPROCS(0))
	for _, u := range units {
		turns <- struct{}{}
		u.supplement = shared
		release := func() {}
		u.err = elffile.Guard(func() error {
			shared.resolveStrings(u.entry)
			u.skeleton = file.Skeleton(u.entry)
			if u.skeleton != nil {
				u.split, release = splits.find(u.skeleton)
			}
			return nil
		})
		group.Go(func() {
			u.err = cmp.Or(u.err, elffile.Guard(u.read))
			release()
			<-turns
		})
	}
	group.Wait()
	splits.warn()
	t.usedOtherFiles = shared != nil || slices.ContainsFunc(units, func(u *unit) bool { return u.skeleton != nil })
	frames := map[uint64][]Frame{}
	for _, u := range slices.Backward(units) { // where several claim an address, the linker kept the first one's code
		maps.Copy(frames, u.frames)
		err = cmp.Or(err, u.err)
		if u.split != nil && u.nameless {
			t.warn("the split debug information of %s lacks names, so inlined functions and their lines count as their callers'; "+
				"gcc's does when built with -flto, so leave out that or -gsplit-dwarf", module.Path)
		}
	}
	return frames, err
}

func unitsHolding(file *elffile.File, addresses []uint64) (units []*unit, err error) {
	data, heads, err := file.MappedDWARF()
	damage := elffile.Guard(func() error {
		for _, head := range heads {
			if held := within(data.Ranges, head, addresses); len(held) > 0 {
				slices.Sort(held)
				units = append(units, &unit{
					data: data, entry: head, addresses: slices.Compact(held),
					frames: map[uint64][]Frame{}, names: map[entryKey]functionName{},
				})
			}
		}
		return nil
	})
	return units, cmp.Or(err, damage)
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
func within(rangesOf func(*dwarf.Entry) ([][2]uint64, error), entry *dwarf.Entry, addresses []uint64) (found []uint64) {
	ranges, _ := rangesOf(entry)
	for _, r := range ranges {
		if r[0] > 1 { // a linker moves the code that it discards to 0 or 1
			found = append(found, between(addresses, r[0], r[1])...)
		}
	}
	return found
}

var compiledSource = regexp.MustCompile(`\.(c|cc|cpp|cxx|C)$`)

// scopes returns where the unit's functions are described, and how to read their ranges.
func (u *unit) scopes() (data *dwarf.Data, head *dwarf.Entry, ranges func(*dwarf.Entry) ([][2]uint64, error)) {
	if u.split != nil {
		return u.split.Data, u.split.Entry, u.split.Ranges
	}
	return u.data, u.entry, u.data.Ranges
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
	data, _, _ := u.scopes()
	for _, address := range u.addresses {
		if len(scopes[address]) == 0 {
			// The function's name will come from its symbol, and a header's line would be that of another, inlined into it.
			if lines := u.frames[address]; u.skeleton != nil && len(lines) > 0 && !compiledSource.MatchString(lines[0].File) {
				delete(u.frames, address)
			}
			continue
		}
		// The line table has the innermost frame's place, and each inlined scope has its caller's.
		var frames []Frame
		var next Frame
		if len(u.frames[address]) > 0 {
			next = u.frames[address][0]
		}
		for _, scope := range slices.Backward(scopes[address]) {
			name := u.name(data, scope, 0)
			u.nameless = u.nameless || name == functionName{}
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
	data, head, ranges := u.scopes()
	scopes, reader := map[uint64][]*dwarf.Entry{}, data.Reader()
	reader.Seek(head.Offset)
	for depth := 0; ; {
		entry, err := reader.Next()
		if entry == nil {
			return scopes, err
		}
		wanted := !haste
		switch entry.Tag {
		case 0:
			depth--
		case dwarf.TagCompileUnit, dwarf.TagSkeletonUnit, dwarf.TagNamespace, dwarf.TagModule, dwarf.TagLexDwarfBlock:
			wanted = true
		case dwarf.TagSubprogram, dwarf.TagInlinedSubroutine:
			for _, address := range within(ranges, entry, u.addresses) {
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

type functionName struct{ linkage, plain string }

type entryKey struct {
	data   *dwarf.Data
	offset dwarf.Offset
}

func isFunction(entry *dwarf.Entry) bool {
	return entry.Tag == dwarf.TagSubprogram || entry.Tag == dwarf.TagInlinedSubroutine
}

// name follows an entry to its abstract instance or its declaration, where the names are.
func (u *unit) name(data *dwarf.Data, entry *dwarf.Entry, depth int) functionName {
	name, known := u.names[entryKey{data, entry.Offset}]
	if known || depth > 8 {
		return name
	}
	const mipsLinkageName = 0x2007
	u.supplement.resolveStrings(entry)
	name.plain, _ = entry.Val(dwarf.AttrName).(string)
	name.linkage, _ = entry.Val(dwarf.AttrLinkageName).(string)
	if name.linkage == "" {
		name.linkage, _ = entry.Val(mipsLinkageName).(string)
	}
	for _, attribute := range []dwarf.Attr{dwarf.AttrAbstractOrigin, dwarf.AttrSpecification} {
		if target := u.supplement.follow(data, entry.AttrField(attribute)); target.data != nil && name.linkage == "" {
			reader := target.data.Reader()
			reader.Seek(target.offset)
			if origin, _ := reader.Next(); origin != nil && isFunction(origin) {
				more := u.name(target.data, origin, depth+1)
				name = functionName{more.linkage, cmp.Or(name.plain, more.plain)}
			}
		}
	}
	u.names[entryKey{data, entry.Offset}] = name
	return name
}
