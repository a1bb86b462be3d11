package elffile

import (
	"bytes"
	"debug/elf"
	"strings"
)

// Each program that is recorded is asked these questions as it starts, and its file may be hundreds of
// megabytes. So they are answered from a mapping, with nothing copied or parsed.

// Holds says whether a section has some text anywhere in it.
func (f *File) Holds(section, text string) (found bool) {
	Guard(func() error {
		contents, err := f.mapped(f.Section(section))
		found = contains(contents, text)
		return err
	})
	return found
}

// contains goes from one place of the text's rarest byte to the next. bytes.Contains goes by its first,
// and is slow where that is common.
func contains(contents []byte, text string) bool {
	const commonestLast = "wybvgfhkpdmucslnrioate_ \x00"
	rarest := 0
	for i := range len(text) {
		if strings.IndexByte(commonestLast, text[i]) < strings.IndexByte(commonestLast, text[rarest]) {
			rarest = i
		}
	}
	for len(contents) >= len(text) {
		skip := bytes.IndexByte(contents[rarest:], text[rarest])
		if skip < 0 || skip+len(text) > len(contents) {
			return false
		} else if string(contents[skip:skip+len(text)]) == text {
			return true
		}
		contents = contents[skip+1:]
	}
	return false
}

// Exports says whether a 64-bit file defines a dynamic symbol.
func (f *File) Exports(name string) (found bool) {
	const sectionInSymbol = 6
	Guard(func() error {
		section := f.SectionByType(elf.SHT_DYNSYM)
		table, err := f.mapped(section)
		if table == nil || f.Class != elf.ELFCLASS64 {
			return err
		}
		names, err := f.mapped(f.Sections[section.Link])
		for ending := []byte(name + "\x00"); len(table) >= elf.Sym64Size && !found; table = table[elf.Sym64Size:] {
			isDefined := elf.SectionIndex(f.ByteOrder.Uint16(table[sectionInSymbol:])) != elf.SHN_UNDEF
			found = isDefined && bytes.HasPrefix(names[f.ByteOrder.Uint32(table):], ending)
		}
		return err
	})
	return found
}
