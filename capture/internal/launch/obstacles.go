package launch

import (
	"bytes"
	"debug/elf"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/shell"
	"golang.org/x/sys/unix"
)

// This file says, from a program's file, what a recording of it would miss. Each answer follows the
// program's name in a sentence, and ends with what to do.

// ForeignAdvice is for a program whose loader cannot load the shim.
const ForeignAdvice = "is built for another architecture than heaptape; use a matching build"

const goAdvice = "is a Go program, whose own heap does not use malloc (only calls from C code do); use runtime/pprof for it"

func isForeign(path string) bool { return Obstacle(path) == ForeignAdvice }

// Obstacle says why the shim does not report from a program, or returns "".
func Obstacle(path string) string {
	path = shell.Interpreter(path)
	file, err := elffile.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	var loader []byte
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_INTERP {
			loader, _ = io.ReadAll(io.LimitReader(segment.Open(), 4096))
		}
	}
	soname, _ := file.DynString(elf.DT_SONAME)
	ours := map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64}[runtime.GOARCH]
	switch {
	case file.Machine != ours || file.Class != elf.ELFCLASS64:
		return ForeignAdvice
	case loader == nil && isGo(file):
		return goAdvice
	case loader == nil && len(soname) == 0: // the loader itself has none either
		return "is statically linked, so nothing can be preloaded into it; link it dynamically against glibc"
	case bytes.Contains(loader, []byte("musl")):
		return "uses musl, and the shim needs glibc; build it against glibc"
	case gainsPrivileges(path):
		return "is setuid or setgid, or has capabilities, so the loader ignores LD_PRELOAD; record a copy without them"
	}
	return ""
}

func gainsPrivileges(path string) bool {
	var status unix.Stat_t
	if unix.Stat(path, &status) != nil {
		return false
	}
	capabilities, _ := unix.Getxattr(path, "security.capability", nil)
	return status.Mode&unix.S_ISUID != 0 && int(status.Uid) != os.Getuid() ||
		status.Mode&unix.S_ISGID != 0 && int(status.Gid) != os.Getgid() ||
		capabilities > 0 && os.Getuid() != 0
}

func isGo(file *elffile.File) bool { return file.Section(".go.buildinfo") != nil }

// BlindSpot says why a program with the shim in it may allocate unseen, or returns "".
func BlindSpot(path string, pythonMalloc, isHooked bool) string {
	file, err := elffile.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	if isGo(file) {
		return goAdvice
	}
	allocator := firstMark(file, allocatorMarks)
	if allocator == "" && file.Exports("malloc") {
		if sanitizer := firstMark(file, sanitizerMarks); sanitizer != "" {
			return UsesSanitizer(sanitizer)
		}
		allocator = "its own malloc"
	}
	if allocator != "" && !isHooked {
		return "has " + allocator + " linked in, and calls to that are not in the trace; " +
			"keep its symbols or its debug file, and do not give --no-patch; or have it report its calls by heaptape's header or crate"
	}
	if strings.HasPrefix(filepath.Base(path), "python") && !pythonMalloc {
		return "keeps objects of up to 512 bytes in its own pools; set PYTHONMALLOC=malloc to see each of them"
	}
	return ""
}

// UsesSanitizer takes a sanitizer's short name, such as "asan", or any text that holds it.
func UsesSanitizer(name string) string {
	sanitizer, flag := "a sanitizer", ""
	for _, s := range [][3]string{
		{"asan", "AddressSanitizer", "address"}, {"tsan", "ThreadSanitizer", "thread"},
		{"msan", "MemorySanitizer", "memory"}, {"lsan", "LeakSanitizer", "leak"},
	} {
		if strings.Contains(name, s[0]) {
			sanitizer, flag = s[1], s[2]
		}
	}
	return "uses " + sanitizer + ", whose allocator must be called directly, so its calls are not in the trace; build it without -fsanitize=" + flag
}

// A mark is something that a file holds if an allocator is linked into it: the name of an entry
// point, or a message in case the file is stripped.
type mark struct{ section, text, allocator string }

const messages, names = ".rodata", ".strtab"

var allocatorMarks = []mark{
	{messages, "<jemalloc>: ", "jemalloc"}, {messages, "mimalloc: error", "mimalloc"}, {messages, "TCMALLOC_RELEASE_RATE", "tcmalloc"},
	{names, "\x00_rjem_malloc\x00", "jemalloc"}, {names, "\x00je_malloc\x00", "jemalloc"}, {names, "\x00mi_heap_malloc\x00", "mimalloc"},
	{names, "\x00sn_rust_alloc\x00", "snmalloc"}, {names, "\x00rpmalloc\x00", "rpmalloc"},
}

// LeakSanitizer comes last, as AddressSanitizer includes it.
var sanitizerMarks = []mark{
	{messages, "ASAN_OPTIONS", "asan"}, {messages, "TSAN_OPTIONS", "tsan"}, {messages, "MSAN_OPTIONS", "msan"}, {messages, "LSAN_OPTIONS", "lsan"},
}

func firstMark(file *elffile.File, marks []mark) string {
	for _, m := range marks {
		if file.Holds(m.section, m.text) {
			return m.allocator
		}
	}
	return ""
}
