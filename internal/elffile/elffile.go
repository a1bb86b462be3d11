// Package elffile reads build IDs and symbol tables from ELF files that may be damaged.
package elffile

import (
	"cmp"
	"debug/elf"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"sort"
	"strings"
	"syscall"
)

// A File is an open ELF file.
type File struct {
	*elf.File
	file *os.File
}

// Open opens a regular ELF file. The path may come from a trace, so it may name anything.
func Open(path string) (f *File, err error) {
	if info, err := os.Stat(path); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	f = &File{file: file}
	if err := Guard(func() (err error) { f.File, err = elf.NewFile(file); return }); err != nil {
		file.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// Close closes the file.
func (f *File) Close() { f.file.Close() }

// Name returns the path that the file was opened by.
func (f *File) Name() string { return f.file.Name() }

// ChangedSince says whether the file was written or replaced after a time, in microseconds since 1970.
func (f *File) ChangedSince(time int64) bool {
	var status syscall.Stat_t
	return syscall.Fstat(int(f.file.Fd()), &status) != nil || status.Ctim.Nano()/1000 > time
}

// Guard runs code that uses debug/elf or debug/dwarf, which can panic on bad input.
func Guard(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // a mapped file may shrink
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("damaged ELF file: %v", cause)
		}
	}()
	return read()
}

// BuildID returns the GNU build ID in hex, or "".
func (f *File) BuildID() string {
	var sources []io.Reader
	if section := f.Section(".note.gnu.build-id"); section != nil {
		sources = append(sources, section.Open())
	}
	for _, segment := range f.Progs {
		if segment.Type == elf.PT_NOTE {
			sources = append(sources, segment.Open())
		}
	}
	for _, source := range sources {
		notes, _ := io.ReadAll(io.LimitReader(source, 1<<16))
		for len(notes) >= 16 {
			name, size := uint64(f.ByteOrder.Uint32(notes)), uint64(f.ByteOrder.Uint32(notes[4:]))
			body := 12 + (name+3)&^3
			if body+size > uint64(len(notes)) {
				break
			}
			if f.ByteOrder.Uint32(notes[8:]) == 3 && string(notes[12:16]) == "GNU\x00" {
				return hex.EncodeToString(notes[body : body+size])
			}
			notes = notes[min(body+(size+3)&^3, uint64(len(notes))):]
		}
	}
	return ""
}

// Functions holds a file's function symbols, by address.
type Functions []elf.Symbol

// Functions reads both symbol tables. Of several names for one address it keeps the public one.
func (f *File) Functions() Functions {
	var all []elf.Symbol
	Guard(func() error {
		all, _ = f.Symbols()
		dynamic, _ := f.DynamicSymbols()
		all = append(all, dynamic...)
		return nil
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
	return slices.CompactFunc(all, func(a, b elf.Symbol) bool { return a.Value == b.Value })
}

// At returns the function that covers an address. A gap between two belongs to neither.
func (functions Functions) At(address uint64) (elf.Symbol, bool) {
	i := sort.Search(len(functions), func(i int) bool { return functions[i].Value > address }) - 1
	if i < 0 || address-functions[i].Value >= functions[i].Size {
		return elf.Symbol{}, false
	}
	return functions[i], true
}
