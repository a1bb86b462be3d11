package elffile

import (
	"bytes"
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"
	"sort"
	"strings"
	"unsafe"

	"github.com/ulikunitz/xz"
)

// Symbols holds a file's functions or its variables, by address.
type Symbols []symbol

// A symbol's name runs on to the end of its table. A large program has a hundred thousand,
// of which few are ever looked at.
type symbol struct {
	start, size uint64
	nameAndMore string
}

func (f symbol) name() string {
	name, _, _ := strings.Cut(f.nameAndMore, "\x00")
	name, _, _ = strings.Cut(name, "@") // the symbol's version
	return name
}

// HasLocalSymbols says whether the file names more functions than it exports.
func (f *File) HasLocalSymbols() bool {
	return f.SectionByType(elf.SHT_SYMTAB) != nil || f.Section(".gnu_debugdata") != nil
}

// Functions reads all the symbol tables. With an error, it returns what could be read.
func (f *File) Functions() (all Symbols, err error) {
	err = Guard(func() (err error) {
		all = f.appendTable(nil, elf.SHT_SYMTAB, elf.STT_FUNC)
		stripped := len(all) == 0
		all = f.appendTable(all, elf.SHT_DYNSYM, elf.STT_FUNC)
		if len(all) == 0 {
			var exported []elf.Symbol
			exported, err = f.loaderSymbols()
			for _, s := range exported {
				all = all.with(elf.STT_FUNC, s.Info, s.Section, symbol{s.Value, s.Size, s.Name})
			}
		}
		if stripped {
			local, miniErr := f.miniSymbols()
			all, err = append(all, local...), cmp.Or(err, miniErr)
		}
		return err
	})
	return all.sorted(), err
}

// Variables reads those of the symbol tables that are in sections.
func (f *File) Variables() (all Symbols) {
	Guard(func() error {
		all = f.appendTable(f.appendTable(nil, elf.SHT_SYMTAB, elf.STT_OBJECT), elf.SHT_DYNSYM, elf.STT_OBJECT)
		return nil
	})
	return all.sorted()
}

// sorted deals the symbols out by stretches of addresses, and then has only a few to sort in each.
func (symbols Symbols) sorted() Symbols {
	var highest uint64
	for i := range symbols {
		highest = max(highest, symbols[i].start)
	}
	shift := max(bits.Len64(highest)-bits.Len(uint(len(symbols))), 0)
	ends := make([]int32, highest>>shift+2) // of what has been dealt to each stretch
	for i := range symbols {
		ends[symbols[i].start>>shift+1]++
	}
	for i := 1; i < len(ends); i++ {
		ends[i] += ends[i-1]
	}
	dealt := make(Symbols, len(symbols))
	for _, s := range symbols {
		dealt[ends[s.start>>shift]] = s
		ends[s.start>>shift]++
	}
	start := int32(0)
	for _, end := range ends {
		if end > start+1 {
			slices.SortFunc(dealt[start:end], func(a, b symbol) int { return cmp.Compare(a.start, b.start) })
		}
		start = end
	}
	return dealt
}

func (symbols Symbols) with(wanted elf.SymType, info byte, section elf.SectionIndex, f symbol) Symbols {
	if elf.ST_TYPE(info) != wanted || section == elf.SHN_UNDEF || f.size == 0 {
		return symbols
	}
	return append(symbols, f)
}

// appendTable does without debug/elf's symbols, which take five times as long to make.
func (f *File) appendTable(all Symbols, kind elf.SectionType, wanted elf.SymType) Symbols {
	section := f.SectionByType(kind)
	if section == nil || int(section.Link) >= len(f.Sections) {
		return all
	}
	table, nameBytes := contentsOf(section), contentsOf(f.Sections[section.Link])
	names, order := unsafe.String(unsafe.SliceData(nameBytes), len(nameBytes)), f.ByteOrder
	add := func(entry []byte, kindAt int, start, size uint64) {
		name := names[min(int(order.Uint32(entry)), len(names)):]
		all = all.with(wanted, entry[kindAt], elf.SectionIndex(order.Uint16(entry[kindAt+2:])), symbol{start, size, name})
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

// contentsOf is like Data, which copies a large section many times over as it reads, in case its size is a lie.
func contentsOf(section *elf.Section) []byte {
	if section.ReaderAt != nil && section.Size > 0 && section.Size <= largestTable {
		if _, err := section.ReadAt(make([]byte, 1), int64(section.Size-1)); err == nil {
			contents := make([]byte, section.Size)
			length, _ := section.ReadAt(contents, 0)
			return contents[:length]
		}
	}
	contents, _ := section.Data()
	return contents
}

// largestTable bounds what a file can make us allocate for one table.
const largestTable = 256 << 20

// miniSymbols reads MiniDebugInfo: a compressed ELF file, inside this one, of the symbols that were stripped.
func (f *File) miniSymbols() (symbols Symbols, err error) {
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
	return inner.appendTable(nil, elf.SHT_SYMTAB, elf.STT_FUNC), nil
}

// At returns the one that covers an address. A gap between two belongs to neither. Of several
// names for one address it takes the public one.
func (symbols Symbols) At(address uint64) (elf.Symbol, bool) {
	end := sort.Search(len(symbols), func(i int) bool { return symbols[i].start > address })
	if end == 0 {
		return elf.Symbol{}, false
	}
	first := sort.Search(end, func(i int) bool { return symbols[i].start == symbols[end-1].start })
	underscores := func(name string) int { return len(name) - len(strings.TrimLeft(name, "_")) }
	best := slices.MinFunc(symbols[first:end], func(f, g symbol) int {
		a, b := f.name(), g.name()
		return cmp.Or(underscores(a)-underscores(b), len(a)-len(b), strings.Compare(a, b))
	})
	if address-best.start >= best.size {
		return elf.Symbol{}, false
	}
	return elf.Symbol{Name: best.name(), Value: best.start, Size: best.size}, true
}
