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

	"github.com/ulikunitz/xz"
)

// Functions holds a file's function symbols, by address.
type Functions []elf.Symbol

// HasLocalSymbols says whether the file names more functions than it exports.
func (f *File) HasLocalSymbols() bool {
	return f.SectionByType(elf.SHT_SYMTAB) != nil || f.Section(".gnu_debugdata") != nil
}

// Functions reads all the symbol tables. Of several names for one address it keeps the public one.
// With an error, it returns what could be read.
func (f *File) Functions() (Functions, error) {
	var all []elf.Symbol
	err := Guard(func() (err error) {
		all, _ = f.Symbols()
		stripped := len(all) == 0
		dynamic, _ := f.DynamicSymbols()
		all = append(all, dynamic...)
		if len(all) == 0 {
			all, err = f.loaderSymbols()
		}
		if stripped {
			local, miniErr := f.miniSymbols()
			all, err = append(all, local...), cmp.Or(err, miniErr)
		}
		return err
	})
	all = slices.DeleteFunc(all, func(s elf.Symbol) bool {
		return elf.ST_TYPE(s.Info) != elf.STT_FUNC || s.Section == elf.SHN_UNDEF || s.Size == 0
	})
	for i := range all {
		all[i].Name, _, _ = strings.Cut(all[i].Name, "@") // the symbol's version
	}
	underscores := func(s elf.Symbol) int { return len(s.Name) - len(strings.TrimLeft(s.Name, "_")) }
	slices.SortFunc(all, func(a, b elf.Symbol) int {
		if a.Value != b.Value {
			return cmp.Compare(a.Value, b.Value)
		}
		return cmp.Or(underscores(a)-underscores(b), len(a.Name)-len(b.Name), strings.Compare(a.Name, b.Name))
	})
	return slices.CompactFunc(all, func(a, b elf.Symbol) bool { return a.Value == b.Value }), err
}

// largestTable bounds what a file can make us allocate for one table.
const largestTable = 256 << 20

// miniSymbols reads MiniDebugInfo: a compressed ELF file, inside this one, of the symbols that were stripped.
func (f *File) miniSymbols() (symbols []elf.Symbol, err error) {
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
	return inner.Symbols()
}

// At returns the function that covers an address. A gap between two belongs to neither.
func (functions Functions) At(address uint64) (elf.Symbol, bool) {
	i := sort.Search(len(functions), func(i int) bool { return functions[i].Value > address }) - 1
	if i < 0 || address-functions[i].Value >= functions[i].Size {
		return elf.Symbol{}, false
	}
	return functions[i], true
}
