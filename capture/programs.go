package capture

import (
	"bytes"
	"cmp"
	"debug/elf"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/elffile"
)

// programs works out which programs' allocations a recording cannot see: those that were started
// and never loaded the shim, and those that loaded it and do not use malloc.
type programs struct {
	balance map[uint32]int // for each pid, execs begun less shims heard from
	paths   map[uint32]string
	seen    map[string]chan string // each executable's blind spot, found in the background
}

func newPrograms() programs {
	return programs{map[uint32]int{}, map[uint32]string{}, map[string]chan string{}}
}

func (p programs) expect(pid uint32, path string) {
	p.balance[pid]++
	p.paths[pid] = path
}

func (p programs) cancel(pid uint32) { p.balance[pid]-- }

func (p programs) arrived(pid uint32, executable string) {
	p.balance[pid]--
	if p.seen[executable] == nil {
		found := make(chan string, 1)
		p.seen[executable] = found
		go func() { found <- blindSpot(executable) }()
	}
}

// blindSpots returns the warnings that are ready about programs that loaded the shim, each once.
func (p programs) blindSpots(wait bool) (warnings []string) {
	for _, executable := range slices.Sorted(maps.Keys(p.seen)) {
		if found := p.seen[executable]; wait || len(found) > 0 {
			if problem, open := <-found; open {
				if close(found); problem != "" {
					warnings = append(warnings, executable+" "+problem)
				}
			}
		}
	}
	return warnings
}

// absentees returns warnings about the programs that never loaded the shim.
func (p programs) absentees() (warnings []string) {
	missing := map[string]bool{}
	for pid, balance := range p.balance {
		if balance > 0 {
			missing[p.paths[pid]] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(missing)) {
		path, _ := exec.LookPath(name)
		problem, _ := obstacle(path)
		warnings = append(warnings, name+" was not recorded: it "+cmp.Or(problem,
			"was started without LD_PRELOAD and "+ringsVariable+", as another user, or where /proc differs; "+
				"pass both variables on, or put `heaptape record` inside the wrapper; `ulimit -v` must leave 130 MiB spare"))
	}
	return warnings
}

// obstacle says why the shim cannot be loaded into a program, and what to do, or returns "".
// Trying anyway is harmful if the program would complain or stop.
func obstacle(path string) (problem string, harmful bool) {
	file, err := elffile.Open(path)
	if err != nil {
		return "", false // a script, perhaps
	}
	defer file.Close()
	var loader []byte
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_INTERP {
			loader, _ = io.ReadAll(io.LimitReader(segment.Open(), 4096))
		}
	}
	libraries, _ := file.ImportedLibraries()
	soname, _ := file.DynString(elf.DT_SONAME)
	switch {
	case loader == nil && isGo(file):
		return goAdvice, false
	case loader == nil && len(soname) == 0: // the loader itself has none either
		return "is statically linked, so nothing can be preloaded into it; link it dynamically against glibc", false
	case file.Machine != map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64}[runtime.GOARCH]:
		return "is built for another architecture than heaptape; use a matching build", true
	case bytes.Contains(loader, []byte("musl")):
		return "uses musl, and the shim needs glibc; build it against glibc", true
	case slices.ContainsFunc(libraries, func(name string) bool { return strings.HasPrefix(name, "libasan.") }):
		return "uses AddressSanitizer, which refuses to share malloc; build it without -fsanitize=address", true
	case gainsPrivileges(path):
		return "is setuid or setgid, or has capabilities, so the loader ignores LD_PRELOAD; record a copy without them", false
	}
	return "", false
}

const goAdvice = "is a Go program, whose own heap does not use malloc (only calls from C code do); use runtime/pprof for it"

func isGo(file *elffile.File) bool { return file.Section(".go.buildinfo") != nil }

// blindSpot says why a program with the shim in it may allocate unseen, or returns "".
func blindSpot(path string) string {
	file, err := elffile.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	if isGo(file) {
		return goAdvice
	}
	if name := linkedAllocator(file); name != "" {
		return fmt.Sprintf("has %s linked in, and calls to that are not in the trace; "+
			"build it with the system allocator, or link the allocator as a shared library", name)
	}
	if strings.HasPrefix(filepath.Base(path), "python") && !strings.HasPrefix(os.Getenv("PYTHONMALLOC"), "malloc") {
		return "keeps objects of up to 512 bytes in its own pools; set PYTHONMALLOC=malloc to see each of them"
	}
	return ""
}

// linkedAllocator looks for an allocator's entry points by name, and for its messages in case the
// file is stripped. It searches the raw sections, which is far quicker than parsing the symbols.
func linkedAllocator(file *elffile.File) string {
	marks := [][2]string{
		{"<jemalloc>: ", "jemalloc"}, {"\x00_rjem_malloc\x00", "jemalloc"}, {"\x00je_malloc\x00", "jemalloc"},
		{"mimalloc: error", "mimalloc"}, {"\x00mi_heap_malloc\x00", "mimalloc"}, {"TCMALLOC_RELEASE_RATE", "tcmalloc"},
		{"\x00sn_rust_alloc\x00", "snmalloc"}, {"\x00rpmalloc\x00", "rpmalloc"},
	}
	for _, name := range []string{".rodata", ".strtab"} {
		if section := file.Section(name); section != nil {
			data, _ := section.Data()
			for _, mark := range marks {
				if bytes.Contains(data, []byte(mark[0])) {
					return mark[1]
				}
			}
		}
	}
	exported, _ := file.DynamicSymbols()
	if slices.ContainsFunc(exported, func(s elf.Symbol) bool { return s.Name == "malloc" && s.Section != elf.SHN_UNDEF }) {
		return "its own malloc"
	}
	return ""
}
