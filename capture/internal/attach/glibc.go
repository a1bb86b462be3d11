package attach

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/heaptape/heaptape/internal/procfs"
)

// glibc is what attaching needs of the process's C library and loader.
type glibc struct {
	functions map[string]uint64 // and a few variables
	loader    procfs.Span
	lock      uint64 // the one that dlopen holds

	// Instructions of libc's for a borrowed thread to run: a system call and a return, and rt_sigreturn.
	systemCall, signalReturn uint64
}

var (
	loaderName = regexp.MustCompile(`^ld-(linux-x86-64\.so\.2|2\.\d+\.so)$`)
	libcName   = regexp.MustCompile(`^(libc|libpthread)(\.so\.\d|-2\.\d+\.so)$`)
)

func (p *Process) findGlibc() error {
	g, modules := &p.glibc, p.modules()
	g.functions = map[string]uint64{}
	i := slices.IndexFunc(modules, func(m *module) bool { return loaderName.MatchString(filepath.Base(m.path)) })
	if i < 0 && len(modules) == 0 && !procfs.Running(p.PID) {
		return errEnded
	} else if i < 0 {
		return errors.New("it is statically linked, or does not use glibc; link it dynamically against glibc")
	}
	g.loader = modules[i].Span
	g.lock = p.findLoaderLock(g.takeSymbols(modules[i])["_rtld_global"])
	for _, m := range modules {
		if m.path == "[vdso]" || libcName.MatchString(filepath.Base(m.path)) && p.isInFirstNamespace(m) {
			g.takeSymbols(m)
			g.findInstructions(m)
		}
	}
	if g.functions["mallopt"] == 0 {
		return errNotNow{errors.New("it has not loaded libc")}
	} else if g.lock == 0 || g.systemCall == 0 || g.signalReturn == 0 {
		return errors.New("its glibc is not laid out as heaptape expects; start it with `heaptape record --paused`")
	}
	return nil
}

func (g *glibc) takeSymbols(m *module) map[string]procfs.Span {
	symbols, _ := m.symbols()
	spans := map[string]procfs.Span{}
	for _, s := range symbols {
		if s.Section != elf.SHN_UNDEF && s.Value != 0 && g.functions[s.Name] == 0 {
			g.functions[s.Name], spans[s.Name] = m.bias+s.Value, procfs.Span{Start: m.bias + s.Value, End: m.bias + s.Value + s.Size}
		}
	}
	return spans
}

// isInFirstNamespace tells the program's libc from one that dlmopen has loaded.
func (p *Process) isInFirstNamespace(m *module) bool {
	const mapInDebug, mostModules = 8, 10000
	var link struct{ Bias, Name, Dynamic, Next uint64 }
	p.read(p.glibc.functions["_r_debug"]+mapInDebug, &link.Next)
	for i := 0; i < mostModules && link.Next != 0 && p.read(link.Next, &link) == nil; i++ {
		if link.Dynamic == m.dynamic {
			return true
		}
	}
	return false
}

// findLoaderLock looks in the loader's private state. Since glibc 2.12, that has held the number of
// namespaces in use, then the lock that we want, then another; both are recursive mutexes.
func (p *Process) findLoaderLock(state procfs.Span) uint64 {
	const mutexBytes, kindInMutex, recursive, mostNamespaces = 40, 16, 1, 16
	words := make([]byte, min(state.Size(), 1<<16))
	p.memory.ReadAt(words, int64(state.Start))
	isRecursive := func(mutex []byte) bool {
		return binary.NativeEndian.Uint64(mutex[kindInMutex:]) == recursive && bytes.Equal(mutex[24:mutexBytes], make([]byte, 16))
	}
	for at := 8; at+2*mutexBytes <= len(words); at += 8 {
		if binary.NativeEndian.Uint64(words[at-8:])-1 < mostNamespaces && isRecursive(words[at:]) && isRecursive(words[at+mutexBytes:]) {
			return state.Start + uint64(at)
		}
	}
	return 0
}

// findInstructions reads only as far as it must, as reading makes the pages resident in the process.
func (g *glibc) findInstructions(m *module) {
	const step, overlap = 64 << 10, 16
	for _, s := range m.segmentsOf(elf.PT_LOAD) {
		for at := uint64(0); elf.ProgFlag(s.Flags)&elf.PF_X != 0 && at < s.Filesz && (g.systemCall == 0 || g.signalReturn == 0) && m.path != "[vdso]"; at += step {
			start, code := m.bias+s.Vaddr+at, make([]byte, min(step+overlap, s.Filesz-at))
			m.memory.ReadAt(code, int64(start))
			if i := bytes.Index(code, []byte{0x0f, 0x05, 0xc3}); i >= 0 && g.systemCall == 0 {
				g.systemCall = start + uint64(i)
			}
			if i := bytes.Index(code, []byte{0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05}); i >= 0 && g.signalReturn == 0 {
				g.signalReturn = start + uint64(i)
			}
		}
	}
}
