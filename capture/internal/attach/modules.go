package attach

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/heaptape/heaptape/capture/internal/hooks"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// This file reads the process's modules from its memory, as their files may have been replaced. One
// may be unloaded at any moment, so all that comes of this is changes for the shim to check and make.

type module struct {
	*Process
	regions      []procfs.Region // all the process's
	path         string
	procfs.Span  // all its segments
	bias         uint64
	dynamic      uint64
	segments     []elf.Prog64
	isExecutable bool
}

func (p *Process) auxiliary(kind uint64) uint64 {
	for rest := p.auxv; len(rest) >= 16; rest = rest[16:] {
		if binary.NativeEndian.Uint64(rest) == kind {
			return binary.NativeEndian.Uint64(rest[8:])
		}
	}
	return 0
}

func (p *Process) modules() (modules []*module) {
	regions := procfs.Regions(p.PID)
	hasCode := map[string]bool{} // which keeps us from reading a device's memory
	for _, region := range regions {
		hasCode[region.Path] = hasCode[region.Path] || region.Executable
	}
	for _, region := range regions {
		isOurs := p.image != nil && region.Path == "/memfd:"+p.image.name
		if region.Offset == 0 && region.Readable && !region.Shared && hasCode[region.Path] && (region.Inode != 0 || region.Path == "[vdso]") && !isOurs {
			if m := p.moduleAt(region, regions); m != nil && (len(modules) == 0 || m.Start >= modules[len(modules)-1].End) {
				modules = append(modules, m)
			}
		}
	}
	return modules
}

func (p *Process) moduleAt(first procfs.Region, regions []procfs.Region) *module {
	const programHeaders, mostSegments = 3, 256
	var header elf.Header64
	if p.read(first.Start, &header) != nil || string(header.Ident[:4]) != elf.ELFMAG || header.Phnum > mostSegments {
		return nil
	}
	m := &module{Process: p, regions: regions, path: first.Path, segments: make([]elf.Prog64, header.Phnum)}
	if p.read(first.Start+header.Phoff, m.segments) != nil {
		return nil
	}
	loads := m.segmentsOf(elf.PT_LOAD)
	dynamic := m.segmentsOf(elf.PT_DYNAMIC)
	if len(loads) == 0 || len(dynamic) == 0 {
		return nil
	}
	m.bias = first.Start - loads[0].Vaddr&^(page-1)
	m.Span = procfs.Span{Start: first.Start, End: m.bias + loads[len(loads)-1].Vaddr + loads[len(loads)-1].Memsz}
	m.dynamic = m.bias + dynamic[0].Vaddr
	m.isExecutable = p.auxiliary(programHeaders)-m.Start < m.Size()
	return m
}

func (m *module) segmentsOf(kind elf.ProgType) []elf.Prog64 {
	return slices.DeleteFunc(slices.Clone(m.segments), func(s elf.Prog64) bool { return elf.ProgType(s.Type) != kind })
}

// ReadAt reads by offset in the module's file.
func (m *module) ReadAt(to []byte, offset int64) (int, error) {
	for _, s := range m.segmentsOf(elf.PT_LOAD) {
		if uint64(offset)-s.Off < s.Filesz {
			return m.memory.ReadAt(to, int64(m.bias+s.Vaddr-s.Off)+offset)
		}
	}
	return 0, io.EOF
}

// symbols returns the dynamic ones, and the address of their table.
func (m *module) symbols() ([]elf.Symbol, uint64) {
	file, err := elffile.OpenImage(m, m.bias)
	if err != nil {
		return nil, 0
	}
	symbols, table := file.LoaderSymbols()
	return symbols, m.bias + table
}

func (m *module) change(address, old, new uint64) change {
	c := change{Address: address, Old: old, New: new, Bias: m.bias, Dynamic: m.dynamic}
	if i := slices.IndexFunc(m.regions, func(r procfs.Region) bool { return address-r.Start < r.Size() }); i >= 0 {
		for bit, has := range map[uint64]bool{syscall.PROT_READ: m.regions[i].Readable, syscall.PROT_WRITE: m.regions[i].Writable, syscall.PROT_EXEC: m.regions[i].Executable} {
			if has {
				c.Protection |= bit
			}
		}
	}
	return c
}

// symbolChanges has the loader bind names to other addresses from now on.
func (m *module) symbolChanges(replacements map[uint64]uint64) (changes []change) {
	const valueInSymbol = 8
	symbols, table := m.symbols()
	for i, s := range symbols {
		if to, ok := replacements[m.bias+s.Value]; ok && s.Section != elf.SHN_UNDEF && elf.ST_TYPE(s.Info) == elf.STT_FUNC {
			changes = append(changes, m.change(table+uint64(i)*elf.Sym64Size+valueInSymbol, s.Value, to-m.bias))
		}
	}
	return changes
}

// pointerChanges goes by what each word of the module's data holds, and not by its relocations. So it
// finds every kind of slot, and also the pointers that the program or the loader has set since.
func (m *module) pointerChanges(replacements map[uint64]uint64) (changes []change) {
	const zerosRead = 64 << 10 // the rest of .bss may be a gigabyte that was never touched
	low, high := ^uint64(0), uint64(0)
	for address := range replacements {
		low, high = min(low, address), max(high, address)
	}
	// In a program that is not position-independent, a function's address could pass for a plain number.
	isSurelyPointer := func(address, value uint64) bool { return value >= 1<<32 || m.isRelocated(address) }
	for _, s := range m.segmentsOf(elf.PT_LOAD) {
		start, end := (m.bias+s.Vaddr+7)&^7, (m.bias+s.Vaddr+min(s.Memsz, s.Filesz+zerosRead))&^7
		for _, r := range m.regions {
			if elf.ProgFlag(s.Flags)&elf.PF_W == 0 || r.End <= start || r.Start >= end || !r.Readable {
				continue
			}
			at := max(start, r.Start)
			words := make([]byte, min(end, r.End)-at)
			n, _ := m.memory.ReadAt(words, int64(at))
			for words = words[:n]; len(words) >= 8; words, at = words[8:], at+8 {
				if value := binary.NativeEndian.Uint64(words); value >= low && value <= high && replacements[value] != 0 && isSurelyPointer(at, value) {
					changes = append(changes, m.change(at, value, replacements[value]))
				}
			}
		}
	}
	return changes
}

// isRelocated says whether an address is among the tables of pointers that RELRO covers, or in another module than the executable.
func (m *module) isRelocated(address uint64) bool {
	return !m.isExecutable || slices.ContainsFunc(m.segmentsOf(elf.PT_GNU_RELRO), func(s elf.Prog64) bool { return address-m.bias-s.Vaddr < s.Memsz })
}

// wrappers returns the variables that include/heaptape.h and the Rust crate announce in notes.
func (m *module) wrappers() (variables []uint64) {
	const largestNotes = 1 << 16
	head := append([]byte{9, 0, 0, 0, 4, 0, 0, 0, 1, 0, 0, 0}, "heaptape\x00\x00\x00\x00"...)
	for _, s := range m.segmentsOf(elf.PT_NOTE) {
		notes := make([]byte, min(s.Memsz, largestNotes))
		m.memory.ReadAt(notes, int64(m.bias+s.Vaddr))
		for at := 0; at+len(head)+4 <= len(notes); at += 4 {
			if body := at + len(head); bytes.HasPrefix(notes[at:], head) {
				variables = append(variables, m.bias+s.Vaddr+uint64(body)+uint64(int32(binary.NativeEndian.Uint32(notes[body:]))))
			}
		}
	}
	return slices.Compact(variables)
}

// linkedIn returns the executable's own allocator, if every call to it goes through a pointer. Patching
// its code is out of the question, as another thread may be in the middle of that.
func (p *Process) linkedIn(m *module, exportsMalloc bool) (*hooks.Allocator, error) {
	file, err := elffile.Open(procfs.Path(p.PID, "exe"))
	if err != nil {
		return nil, nil
	}
	defer file.Close()
	a := hooks.InProgram(file, procfs.Path(p.PID, "root"), m.path)
	if p.Wrapped || a == nil && !exportsMalloc {
		return nil, nil
	} else if a == nil {
		return nil, errors.New("it has an allocator linked in, and is stripped; have it report its calls by heaptape's header or crate")
	}
	const remedy = "start it with `heaptape record --paused`, or have it report its calls by heaptape's header or crate"
	if !p.options.Rings.Patching {
		p.Unhooked = fmt.Sprintf("none of the entry points of %s in %s was hooked, because of --no-patch", a.Title(), m.path)
	} else if name := a.CalledDirectly(file); name != "" {
		p.Unhooked = fmt.Sprintf("none of the entry points of %s in %s can be hooked while it runs, as it calls %s directly; %s", a.Title(), m.path, name, remedy)
	} else {
		p.LinkedIn = a
		return a, nil
	}
	if exportsMalloc { // so there is no other heap to record
		return nil, errors.New(p.Unhooked)
	}
	return nil, nil
}
