package elffile

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"io"
	"strings"

	"golang.org/x/sys/unix"
)

// HasDWARF says whether the file has debug information of its own.
func (f *File) HasDWARF() bool { return f.HasDebugSection("info") }

// HasDebugSection takes what follows ".debug_" in a name.
func (f *File) HasDebugSection(name string) bool { return f.debugSection(name) != nil }

func (f *File) debugSection(name string) *elf.Section {
	for _, prefix := range []string{".debug_", ".zdebug_"} {
		if section := f.Section(prefix + name); section != nil && section.Type != elf.SHT_NOBITS {
			return section
		}
	}
	return nil
}

// DebugSection returns the contents of .debug_NAME, or nil if there is none. Unless they are
// compressed they are mapped, so that what is never looked at is never read. Use them under Guard.
func (f *File) DebugSection(name string) ([]byte, error) { return f.mapped(f.debugSection(name)) }

// DebugSections is like DebugSection, for a name that several may have.
func (f *File) DebugSections(name string) (all [][]byte, err error) {
	for _, section := range f.Sections {
		if section.Name == ".debug_"+name || section.Name == ".zdebug_"+name {
			contents, err := f.mapped(section)
			if err != nil {
				return nil, err
			}
			all = append(all, contents)
		}
	}
	return all, nil
}

func (f *File) mapped(section *elf.Section) (contents []byte, err error) {
	if section == nil || f.sections[section] != nil {
		return f.sections[section], nil
	}
	if f.mapping == nil {
		info, err := f.file.Stat()
		if err != nil {
			return nil, err
		}
		f.mapping, err = unix.Mmap(int(f.file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_PRIVATE)
		if err != nil {
			return nil, err
		}
		f.sections = map[*elf.Section][]byte{}
	}
	err = Guard(func() (err error) {
		if section.Flags&elf.SHF_COMPRESSED != 0 || strings.HasPrefix(section.Name, ".zdebug_") {
			contents, err = section.Data()
		} else {
			contents = f.mapping[section.Offset:][:section.Size]
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	f.sections[section] = contents
	return contents, nil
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

// SupplementLink returns the path and the ID, in hex, of the file into which dwz moved what this one
// shares with others. The ID is empty if there is none.
func (f *File) SupplementLink() (path, id string) {
	if section := f.Section(".gnu_debugaltlink"); section != nil && section.Size < 8192 {
		link, _ := section.Data()
		name, buildID, _ := bytes.Cut(link, []byte{0})
		return string(name), hex.EncodeToString(buildID)
	}
	if isSupplement, path, id := f.debugSup(); !isSupplement {
		return path, id
	}
	return "", ""
}

// ID returns what other files know this one by: its build ID or, for DWARF 5's supplement, its checksum.
func (f *File) ID() string {
	if isSupplement, _, id := f.debugSup(); isSupplement && id != "" {
		return id
	}
	return f.BuildID()
}

// debugSup reads .debug_sup: two bytes of version, a flag, a path, and a checksum after its length.
func (f *File) debugSup() (isSupplement bool, path, id string) {
	section := f.debugSection("sup")
	if section == nil || section.Size > 8192 {
		return false, "", ""
	}
	contents, _ := section.Data()
	if len(contents) < 4 {
		return false, "", ""
	}
	name, rest, _ := bytes.Cut(contents[3:], []byte{0})
	length, used := binary.Uvarint(rest)
	if used <= 0 || length > uint64(len(rest)-used) {
		return false, "", ""
	}
	return contents[2] != 0, string(name), hex.EncodeToString(rest[used:][:length])
}
