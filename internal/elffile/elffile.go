// Package elffile reads build IDs, symbol tables and debug sections from ELF files that may be damaged.
package elffile

import (
	"cmp"
	"debug/elf"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"syscall"
)

// A File is an open ELF file, or what a process has mapped of one.
type File struct {
	*elf.File
	contents io.ReaderAt
	file     *os.File // nil for an image
	bias     uint64   // of an image

	mapping  []byte // the whole file, once a debug section has been asked for
	sections map[*elf.Section][]byte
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
	f = &File{contents: file, file: file}
	err = f.parse(file)
	if err != nil && f.parse(withoutSections{file}) != nil { // the loader needs no section headers, so they may be cut off
		file.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// First opens the first file that is accepted. Failing that, it names one that was not.
func First(paths []string, accept func(*File) bool) (file *File, rejected string) {
	for _, path := range paths {
		file, err := Open(path)
		if err != nil {
			continue
		}
		if accept(file) {
			return file, ""
		}
		file.Close()
		rejected = cmp.Or(rejected, path)
	}
	return nil, rejected
}

func (f *File) parse(contents io.ReaderAt) error {
	return Guard(func() (err error) { f.File, err = elf.NewFile(contents); return })
}

// Close closes the file. Its debug sections must not be used afterwards.
func (f *File) Close() {
	if f.mapping != nil {
		syscall.Munmap(f.mapping)
		f.mapping, f.sections = nil, nil
	}
	f.file.Close()
}

// ReadAt reads the file's bytes.
func (f *File) ReadAt(to []byte, offset int64) (int, error) { return f.contents.ReadAt(to, offset) }

// OS returns the file as the system has it, or nil for an image.
func (f *File) OS() *os.File { return f.file }

// Name returns the path that the file was opened by.
func (f *File) Name() string { return f.file.Name() }

// ChangedSince says whether the file was written or replaced after a time, in microseconds since 1970.
func (f *File) ChangedSince(time int64) bool {
	var status syscall.Stat_t
	return syscall.Fstat(int(f.file.Fd()), &status) != nil || status.Ctim.Nano()/1000 > time
}

// Guard runs code that uses debug/elf or a mapped section, which can panic on bad input.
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
