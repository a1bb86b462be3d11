package attach

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unsafe"

	"github.com/heaptape/heaptape/capture/internal/hooks"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/procfs"
)

// This file maps the shim into the process, as a loader would, and mirrors its attached.c and hooks.h.

const (
	page        = 4096
	mostHooks   = 512
	stubBytes   = 16
	mostChanges = 64

	requestConnect, requestChange = 0, 1

	// Places in glibc's descriptor of a thread.
	spareInDescriptor, spareBytes = 0x80, 512
	tidInDescriptor               = 0x2d0
	robustListInDescriptor        = 0x2e0
)

type hook struct {
	Real, WithoutThrowing uint64
	Signature             hooks.Signature
}

type change struct{ Address, Old, New, Protection, Bias, Dynamic uint64 }

type mailbox struct {
	Done                              uint64
	Result                            int64
	Loader, LoaderLock, CommandLength uint64
	AuxiliaryVector                   [1024]byte
	Real                              [32]struct {
		Name    [24]byte
		Address uint64
	}
	Changes      [mostChanges]change
	Command      [8192]byte
	PIDs         rings.PIDs
	HasEveryHook uint32
}

const (
	changesOffset      = uint64(unsafe.Offsetof(mailbox{}.Changes))
	hasEveryHookOffset = uint64(unsafe.Offsetof(mailbox{}.HasEveryHook))
)

// named are the functions of glibc's, besides the allocator's, for which the shim has its own.
// None may block, as neither a debugger nor a cancelled thread could unwind through the shim's frame.
var named = []string{"syscall", "prctl", "pthread_setname_np", "mmap", "munmap", "mremap", "mallopt", "malloc_trim"}

// needed are those that it only calls.
var needed = []string{"pthread_self", "_dl_find_object", "dl_iterate_phdr", "__vdso_clock_gettime"}

// An image is the shim's attached build.
type image struct {
	name    string // of its memfd; it holds a digest of the source
	content []byte // as it lies in memory
	symbols map[string]elf.Symbol
	base    uint64 // zero until it is mapped
	data    uint64 // where its writable part starts
	filled  uint64 // where the zeros at its end start

	relative      []elf.Rela64
	stackEndSlots []uint64
}

func readImage(path string, regions []procfs.Region) (*image, error) {
	file, err := elf.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	m := &image{name: filepath.Base(path), symbols: map[string]elf.Symbol{}}
	symbols, _ := file.Symbols()
	for _, s := range symbols {
		m.symbols[s.Name] = s
	}
	if m.symbols["mailbox"].Size != uint64(binary.Size(mailbox{})) {
		return nil, fmt.Errorf("%s is stripped or damaged; delete it, or install heaptape again", path)
	}
	for _, segment := range file.Progs {
		if segment.Type != elf.PT_LOAD {
			continue
		}
		m.content = append(m.content, make([]byte, (segment.Vaddr+segment.Memsz+page-1)&^(page-1)-uint64(len(m.content)))...)
		if _, err := segment.ReadAt(m.content[segment.Vaddr:][:segment.Filesz], 0); err != nil && segment.Filesz > 0 {
			return nil, err
		}
		m.filled = segment.Vaddr + segment.Filesz
		if segment.Flags&elf.PF_W != 0 && m.data == 0 {
			m.data = segment.Vaddr &^ (page - 1)
		}
	}
	// Its code is mapped last, so one that has that is whole.
	if i := slices.IndexFunc(regions, func(r procfs.Region) bool { return r.Path == "/memfd:"+m.name && r.Executable }); i >= 0 {
		m.base = regions[i].Start
	}
	return m, m.readRelocations(file)
}

func (m *image) readRelocations(file *elf.File) error {
	imports, _ := file.DynamicSymbols()
	for _, section := range file.Sections {
		if section.Type != elf.SHT_RELA {
			continue
		}
		table := make([]elf.Rela64, section.Size/uint64(binary.Size(elf.Rela64{})))
		if err := binary.Read(section.Open(), binary.LittleEndian, table); err != nil {
			return err
		}
		for _, r := range table {
			if symbol := elf.R_SYM64(r.Info); symbol == 0 {
				m.relative = append(m.relative, r)
			} else if imports[symbol-1].Name == "__libc_stack_end" { // it needs no other of its weak imports
				m.stackEndSlots = append(m.stackEndSlots, r.Off)
			}
		}
	}
	return nil
}

func (m *image) address(name string) uint64 { return m.base + m.symbols[name].Value }

func (m *image) mailbox(offset uint64) uint64 { return m.address("mailbox") + offset }

func (m *image) stub(index int) uint64 { return m.address("heaptape_stubs") + uint64(index)*stubBytes }

func (p *Process) loadImage() error {
	m := p.image
	return p.borrow(func(t *thread) error {
		descriptor, file, err := t.createFile(m.name)
		if err != nil {
			return err
		}
		defer file.Close()
		defer t.syscall(syscall.SYS_CLOSE, descriptor)
		if err := file.Truncate(int64(len(m.content))); err != nil {
			return err
		}
		size := uint64(len(m.content))
		base, err := t.syscall(syscall.SYS_MMAP, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE, descriptor, 0)
		if err != nil {
			return fmt.Errorf("it could not map the shim (%w); raise its `ulimit -v`, as with `prlimit --as`", err)
		}
		// The process has touched none of the mapping, so it shows what we write to the file.
		_, err = file.WriteAt(m.relocated(base, p.glibc.functions["__libc_stack_end"]), 0)
		if err == nil {
			_, err = t.syscall(syscall.SYS_MMAP, base, m.data, syscall.PROT_READ|syscall.PROT_EXEC, syscall.MAP_PRIVATE|syscall.MAP_FIXED, descriptor, 0)
		}
		if err != nil {
			t.syscall(syscall.SYS_MUNMAP, base, size)
			return fmt.Errorf("it may not map code (%w), as under SELinux or vm.memfd_noexec; start it with `heaptape record --paused`", err)
		}
		m.base = base
		return nil
	})
}

// relocated returns the image for an address, without the zeros at its end.
func (m *image) relocated(base, stackEnd uint64) []byte {
	content := slices.Clone(m.content[:m.filled])
	for _, r := range m.relative {
		binary.LittleEndian.PutUint64(content[r.Off:], base+uint64(r.Addend))
	}
	for _, slot := range m.stackEndSlots {
		binary.LittleEndian.PutUint64(content[slot:], stackEnd)
	}
	return content
}

// fillMailbox tells the shim what it could not safely find out from a borrowed thread.
func (p *Process) fillMailbox() error {
	box := &mailbox{Loader: p.glibc.functions["_r_debug"], LoaderLock: p.glibc.lock}
	box.PIDs = rings.PIDs{Own: procfs.InnerID(p.PID), Namespace: procfs.Namespace(p.PID), InProc: uint32(p.PID)}
	copy(box.AuxiliaryVector[:len(box.AuxiliaryVector)-16], p.auxv)
	for i, name := range slices.Concat(named, needed) {
		copy(box.Real[i].Name[:], name)
		box.Real[i].Address = p.glibc.functions[name]
	}
	executable, _ := os.Readlink(procfs.Path(p.PID, "exe"))
	arguments, _ := os.ReadFile(procfs.Path(p.PID, "cmdline"))
	// A server that sets its title pads that with NULs.
	command := strings.TrimSuffix(executable, procfs.DeletedMark) + "\x00" + strings.TrimRight(string(arguments), "\x00 ")
	box.CommandLength = uint64(copy(box.Command[:len(box.Command)-1], command)) + 1
	return p.write(p.image.mailbox(0), box)
}

func (p *Process) namedReplacements() map[uint64]uint64 {
	replacements := map[uint64]uint64{}
	for _, name := range named {
		if real := p.glibc.functions[name]; real != 0 {
			replacements[real] = p.image.address(ourName(name))
		}
	}
	return replacements
}

func ourName(name string) string {
	if name == "syscall" {
		return "heaptape_syscall"
	}
	return name
}

func (p *Process) readHooks() ([]hook, error) {
	table := make([]hook, mostHooks+1)
	err := p.read(p.image.address("heaptape_hooks"), table[:mostHooks])
	return table[:slices.IndexFunc(table, func(h hook) bool { return h.Real == 0 })], err
}

// recallOriginals corrects glibc's addresses, if a heaptape that was killed has left its symbols naming ours.
func (p *Process) recallOriginals() error {
	box := &mailbox{}
	if err := p.read(p.image.mailbox(0), box); err != nil {
		return err
	}
	for i, name := range named {
		if box.Real[i].Address != 0 {
			p.glibc.functions[name] = box.Real[i].Address
		}
	}
	return nil
}

// descriptorOf returns the address of glibc's descriptor of a thread, which holds its robust list, or zero.
func descriptorOf(tid int) uint64 {
	var list, length uint64
	syscall.Syscall(syscall.SYS_GET_ROBUST_LIST, uintptr(tid), uintptr(unsafe.Pointer(&list)), uintptr(unsafe.Pointer(&length)))
	return list - min(list, robustListInDescriptor)
}

// IsShimIn says whether a process's memory, opened in /proc, is still that of this program or a fork of it.
func (p *Process) IsShimIn(memory *os.File) bool {
	const header = 1024 // which holds its build ID
	found := make([]byte, header)
	memory.ReadAt(found, int64(p.image.base))
	return bytes.Equal(found, p.image.content[:header])
}

// HasShim is like IsShimIn, for a pid.
func (p *Process) HasShim(pid int) bool {
	memory, _ := os.Open(procfs.Path(pid, "mem"))
	defer memory.Close()
	return p.IsShimIn(memory)
}
