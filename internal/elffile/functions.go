package elffile

import (
	"bytes"
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"
	"strings"
	"unsafe"

	"github.com/ulikunitz/xz"
)

// Functions holds a file's function symbols, by address.
type Functions []function

// A function's name runs on to the end of its table. A large program has a hundred thousand,
// of which few are ever looked at.
type function struct {
	start, size uint64
	nameAndMore string
}

func (f function) name() string {
	name, _, _ := strings.Cut(f.nameAndMore, "\x00")
	name, _, _ = strings.Cut(name, "@") // the symbol's version
	return name
}

// HasLocalSymbols says whether the file names more functions than it exports.
func (f *File) HasLocalSymbols() bool {
	return f.SectionByType(elf.SHT_SYMTAB) != nil || f.Section(".gnu_debugdata") != nil
}

// Functions reads all the symbol tables. With an error, it returns what could be read.
func (f *File) Functions() (all Functions, err error) {
	err = Guard(func() (err error) {
		all = f.appendTable(nil, elf.SHT_SYMTAB)
		stripped := len(all) == 0
		all = f.appendTable(all, elf.SHT_DYNSYM)
		if len(all) == 0 {
			var exported []elf.Symbol
			exported, err = f.loaderSymbols()
			for _, s := range exported {
				all = all.with(s.Info, s.Section, function{s.Value, s.Size, s.Name})
			}
		}
		if stripped {
			local, miniErr := f.miniSymbols()
			all, err = append(all, local...), cmp.Or(err, miniErr)
		}
		return err
	})
	slices.SortFunc(all, func(a, b function) int { return cmp.Compare(a.start, b.start) })
	return all, err
}

func (functions Functions) with(info byte, section elf.SectionIndex, f function) Functions {
	if elf.ST_TYPE(info) != elf.STT_FUNC || section == elf.SHN_UNDEF || f.size == 0 {
		return functions
	}
	return append(functions, f)
}

// appendTable does without debug/elf's symbols, which take five times as long to make.
func (f *File) appendTable(all Functions, kind elf.SectionType) Functions {
	section := f.SectionByType(kind)
	if section == nil || int(section.Link) >= len(f.Sections) {
		return all
	}
	table, _ := section.Data()
	nameBytes, _ := f.Sections[section.Link].Data()
	names, order := unsafe.String(unsafe.SliceData(nameBytes), len(nameBytes)), f.ByteOrder
	add := func(entry []byte, kindAt int, start, size uint64) {
		name := names[min(int(order.Uint32(entry)), len(names)):]
		all = all.with(entry[kindAt], elf.SectionIndex(order.Uint16(entry[kindAt+2:])), function{start, size, name})
	}
	all = slices.Grow(all, len(table)/elf.Sym64Size)
	for ; f.Class == elf.ELFCLASS64 && len(table) >= elf.Sym64Size; table = table[elf.Sym64Size:] {
		add(table, 4, order.Uint64(table[8:]), order.Uint64(table[16:]))
	}
	for ; f.Class == elf.ELFCLASS32 && len(table) >= elf.Sym32Size; table = table[elf.Sym32Size:] {
		add(table, 12, uint64(order.Uint32(table[4:])), uint64(order.Uint32(table[8:])))
	}
	return all
}

// largestTable bounds what a file can make us allocate for one table.
const largestTable = 256 << 20

// miniSymbols reads MiniDebugInfo: a compressed ELF file, inside this one, of the symbols that were stripped.
func (f *File) miniSymbols() (functions Functions, err error) {
	section := f.Section(".gnu_debugdata")
	if section == nil || section.Type == elf.SHT_NOBITS {
		return nil, nil
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf(".gnu_debugdata: %w", err)
		}
	}()
	packed, err := section.Data()
	if err != nil {
		return nil, err
	}
	reader, err := xz.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, err
	}
	contents, err := io.ReadAll(io.LimitReader(reader, largestTable))
	if err != nil {
		return nil, err
	}
	inner := &File{}
	if err := inner.parse(bytes.NewReader(contents)); err != nil {
		return nil, err
	}
	if id, own := inner.BuildID(), f.BuildID(); id != "" && own != "" && id != own {
		return nil, errors.New("it is from another build")
	}
	return inner.appendTable(nil, elf.SHT_SYMTAB), nil
}

// At returns the function that covers an address. A gap between two belongs to neither. Of several
// names for one function it takes the public one.
func (functions Functions) At(address uint64) (elf.Symbol, bool) {
	end := sort.Search(len(functions), func(i int) bool { return functions[i].start > address })
	if end == 0 {
		return elf.Symbol{}, false
	}
	first := sort.Search(end, func(i int) bool { return functions[i].start == functions[end-1].start })
	underscores := func(name string) int { return len(name) - len(strings.TrimLeft(name, "_")) }
	best := slices.MinFunc(functions[first:end], func(f, g function) int {
		a, b := f.name(), g.name()
		return cmp.Or(underscores(a)-underscores(b), len(a)-len(b), strings.Compare(a, b))
	})
	if address-best.start >= best.size {
		return elf.Symbol{}, false
	}
	return elf.Symbol{Name: best.name(), Value: best.start, Size: best.size}, true
}
