package elffile

// This file reads an ELF file as the loader does, by its segments alone. That is all there is of one
// that has no section headers, or that exists only in a process's memory.

import (
	"bytes"
	"debug/elf"
	"errors"
	"io"
)

// OpenImage reads what a process has mapped of a file, given by offset in that file. The bias is what
// the loader added to its addresses. An image has a build ID and its exported functions.
func OpenImage(mapped io.ReaderAt, bias uint64) (*File, error) {
	f := &File{contents: mapped, bias: bias}
	if err := f.parse(withoutSections{mapped}); err != nil {
		return nil, err
	}
	return f, nil
}

// withoutSections makes a 64-bit file's header say that it has no sections.
type withoutSections struct{ io.ReaderAt }

func (w withoutSections) ReadAt(to []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(to, offset)
	for i := range min(int64(n), 64-offset) {
		if at := offset + i; 40 <= at && at < 48 || at >= 60 { // e_shoff; e_shnum and e_shstrndx
			to[i] = 0
		}
	}
	return n, err
}

// SegmentAt returns the segment that loads an address from the file, or nil.
func (f *File) SegmentAt(address uint64) *elf.Prog {
	for _, segment := range f.Progs {
		if segment.Type == elf.PT_LOAD && address-segment.Vaddr < segment.Filesz {
			return segment
		}
	}
	return nil
}

// Loaded returns the bytes that are loaded at an address.
func (f *File) Loaded(address, size uint64) ([]byte, error) {
	segment := f.SegmentAt(address)
	if segment == nil || size > min(segment.Filesz-(address-segment.Vaddr), largestTable) {
		return nil, errors.New("a table lies outside the file's segments")
	}
	contents := make([]byte, size)
	_, err := segment.ReadAt(contents, int64(address-segment.Vaddr))
	return contents, err
}

func (f *File) dynamicTags() (map[elf.DynTag]uint64, error) {
	tags := map[elf.DynTag]uint64{}
	for _, segment := range f.Progs {
		if segment.Type != elf.PT_DYNAMIC || segment.Filesz == 0 {
			continue
		}
		entries, err := f.Loaded(segment.Vaddr, segment.Filesz)
		if err != nil {
			return nil, err
		}
		for ; len(entries) >= 16 && f.ByteOrder.Uint64(entries) != 0; entries = entries[16:] {
			tags[elf.DynTag(f.ByteOrder.Uint64(entries))] = f.ByteOrder.Uint64(entries[8:])
		}
	}
	for _, tag := range []elf.DynTag{elf.DT_SYMTAB, elf.DT_STRTAB, elf.DT_HASH, elf.DT_GNU_HASH} {
		if tags[tag] != 0 && f.SegmentAt(tags[tag]-f.bias) != nil { // the loader relocates these, if it can write to them
			tags[tag] -= f.bias
		}
	}
	return tags, nil
}

// LoaderSymbols returns the dynamic symbols, from the null one, and the address of their table.
func (f *File) LoaderSymbols() (symbols []elf.Symbol, table uint64) {
	Guard(func() (err error) {
		tags, _ := f.dynamicTags()
		table = tags[elf.DT_SYMTAB]
		symbols, err = f.loaderSymbols()
		return err
	})
	return symbols, table
}

// loaderSymbols reads the dynamic symbols through PT_DYNAMIC.
func (f *File) loaderSymbols() ([]elf.Symbol, error) {
	if f.Class != elf.ELFCLASS64 {
		return nil, nil
	}
	tags, err := f.dynamicTags()
	if tags[elf.DT_SYMTAB] == 0 {
		return nil, err
	}
	count, err := f.countSymbols(tags)
	if err != nil {
		return nil, err
	}
	table, err := f.Loaded(tags[elf.DT_SYMTAB], count*elf.Sym64Size)
	if err != nil {
		return nil, err
	}
	names, err := f.Loaded(tags[elf.DT_STRTAB], tags[elf.DT_STRSZ])
	if err != nil {
		return nil, err
	}
	var symbols []elf.Symbol
	for order := f.ByteOrder; len(table) > 0; table = table[elf.Sym64Size:] {
		name, _, _ := bytes.Cut(names[min(int(order.Uint32(table)), len(names)):], []byte{0})
		symbols = append(symbols, elf.Symbol{
			Name: string(name), Info: table[4], Section: elf.SectionIndex(order.Uint16(table[6:])),
			Value: order.Uint64(table[8:]), Size: order.Uint64(table[16:]),
		})
	}
	return symbols, nil
}

// countSymbols works out the symbol table's length, which only the hash tables tell.
func (f *File) countSymbols(tags map[elf.DynTag]uint64) (uint64, error) {
	word := func(words []byte, i uint64) uint64 { return uint64(f.ByteOrder.Uint32(words[4*i:])) }
	if tags[elf.DT_HASH] != 0 {
		header, err := f.Loaded(tags[elf.DT_HASH], 8)
		if err != nil {
			return 0, err
		}
		return word(header, 1), nil
	}
	// GNU's has a header, a filter, each bucket's first symbol, and a word for each symbol that is hashed.
	header, err := f.Loaded(tags[elf.DT_GNU_HASH], 16)
	if err != nil {
		return 0, err
	}
	bucketCount, firstHashed, bucketsAt := word(header, 0), word(header, 1), tags[elf.DT_GNU_HASH]+16+8*word(header, 2)
	buckets, err := f.Loaded(bucketsAt, 4*bucketCount)
	if err != nil {
		return 0, err
	}
	var last uint64
	for i := range bucketCount {
		last = max(last, word(buckets, i))
	}
	if last < firstHashed {
		return firstHashed, nil
	}
	for ; ; last++ {
		hash, err := f.Loaded(bucketsAt+4*(bucketCount+last-firstHashed), 4)
		if err != nil || word(hash, 0)&1 != 0 { // the end of the last chain
			return last + 1, err
		}
	}
}
