package elffile

import (
	"bytes"
	"debug/dwarf"
	"debug/elf"
	"errors"
	"hash/crc32"
	"io"
	"runtime"

	"golang.org/x/sys/unix"
)

// HasDWARF says whether the file has debug information of its own.
func (f *File) HasDWARF() bool { return f.debugSection("info") != nil }

func (f *File) debugSection(name string) *elf.Section {
	for _, prefix := range []string{".debug_", ".zdebug_"} {
		if section := f.Section(prefix + name); section != nil && section.Type != elf.SHT_NOBITS {
			return section
		}
	}
	return nil
}

// MappedDWARF is like DWARF, but takes only the sections that name an address, and maps those that
// are not compressed, so that what is never looked at is never read. The result outlives the File.
func (f *File) MappedDWARF() (data *dwarf.Data, err error) {
	info, err := f.file.Stat()
	if err != nil {
		return nil, err
	}
	mapping, err := unix.Mmap(int(f.file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_PRIVATE)
	if err != nil {
		return nil, err
	}
	err = Guard(func() error {
		var errs []error
		read := func(name string) []byte {
			section := f.debugSection(name)
			if section == nil {
				return nil
			} else if section.Flags&elf.SHF_COMPRESSED == 0 && section.Name == ".debug_"+name {
				return mapping[section.Offset:][:section.Size]
			}
			contents, err := section.Data()
			errs = append(errs, err)
			return contents
		}
		data, err = dwarf.New(read("abbrev"), nil, nil, read("info"), read("line"), nil, read("ranges"), read("str"))
		if err != nil {
			return err
		}
		for _, name := range []string{"addr", "line_str", "str_offsets", "rnglists"} {
			errs = append(errs, data.AddSection(".debug_"+name, read(name)))
		}
		return errors.Join(errs...)
	})
	if err != nil {
		unix.Munmap(mapping)
		return nil, err
	}
	runtime.AddCleanup(data, func(mapping []byte) { unix.Munmap(mapping) }, mapping)
	return data, nil
}

// DebugLink returns the name and the checksum of the file's separate debug file, if it names one.
func (f *File) DebugLink() (name string, checksum uint32) {
	if section := f.Section(".gnu_debuglink"); section != nil && section.Size < 4096 {
		if link, _ := section.Data(); len(link) > 4 {
			name, _, _ := bytes.Cut(link, []byte{0})
			return string(name), f.ByteOrder.Uint32(link[len(link)-4:])
		}
	}
	return "", 0
}

// Checksum returns what a debug link to this file would hold.
func (f *File) Checksum() uint32 {
	sum := crc32.NewIEEE()
	io.Copy(sum, io.NewSectionReader(f.file, 0, 1<<62))
	return sum.Sum32()
}
