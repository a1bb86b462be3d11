package main

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// These tests are about the shim's start, and its place among other definitions of the same names.

func library(t *testing.T, source string, flags ...string) string {
	t.Helper()
	return testkit.Compile(t, source, append(flags, "-shared", "-fPIC")...)
}

// unharmed is like harmless, for a program that cannot be recorded whole. The trace must say why.
func unharmed(t *testing.T, warning string, words ...string) recording {
	t.Helper()
	r := sameAsAlone(t, words...)
	testkit.Contains(t, strings.Join(r.Trace.Warnings, "\n"), warning)
	faultless(t, r.path)
	return r
}

func TestFirstCallMayComeFromAnywhere(t *testing.T) {
	t.Parallel()
	for _, call := range []string{
		`bindtextdomain("lib", "/opt/locale")`, `textdomain("lib")`, `newlocale(LC_ALL_MASK, "C.UTF-8", 0)`, `tzset()`,
		`syscall(SYS_getpid)`, `prctl(PR_SET_NAME, "early")`, `dlopen("libm.so.6", RTLD_NOW)`, `if (fork()) wait(0); else _exit(0)`,
	} {
		t.Run(call, func(t *testing.T) {
			t.Parallel()
			// Only one library can be initialised first, and this one takes the place from the shim.
			early := library(t, "first_call.c", "-DFIRST="+call, "-Wl,-z,initfirst")
			harmless(t, 3, testkit.Compile(t, "first_call.c", "-Wl,--no-as-needed", early))
		})
	}
}

func TestLinkedInJemalloc(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "early.c", library(t, "plugin.c"), testkit.Library(t, "libjemalloc_pic.a"), "-lm")
	unharmed(t, "has jemalloc linked in", "--no-patch", program)
	testkit.Equal(t, "warnings", sameAsAlone(t, program).Trace.Warnings, "[]")
}

func TestAllocatorsWithVersions(t *testing.T) {
	t.Parallel()
	checking := []string{"MALLOC_CHECK_=3", "LD_PRELOAD=" + testkit.Library(t, "libc_malloc_debug.so.0"), testkit.Compile(t, "faulty.c")}
	harmless(t, 100, append(checking, "none")...)
	testkit.Equal(t, "the status after an overrun", harmless(t, 0, append(checking, "overrun")...).status, -6)

	versions := "-Wl,--version-script=" + write(t, "versions", "OWN_1 { *; };")
	harmless(t, 6, testkit.Compile(t, "copies.c", library(t, "wrapping_malloc.c", versions)))
}

func TestAllocatorsOwnFunctions(t *testing.T) {
	t.Parallel()
	allocator := library(t, "wrapping_malloc.c")
	harmless(t, 6, testkit.Compile(t, "copies.c", allocator))
	r := unharmed(t, "may call its allocator's own mallocx", testkit.Compile(t, "copies.c", "-DMALLOCX", allocator))
	testkit.Contains(t, succeed(t, "check", r.path), "1 call did not pair up")
}

func TestAllocatorAheadOfTheShim(t *testing.T) {
	t.Parallel()
	jemalloc, program := testkit.Library(t, "libjemalloc.so.2"), testkit.Compile(t, "derived.c")
	unharmed(t, "takes malloc from "+jemalloc, "sh", "-c", `LD_PRELOAD="$1:$LD_PRELOAD" "$0"`, program, jemalloc)
	unharmed(t, "was started without LD_PRELOAD", "sh", "-c", `LD_PRELOAD="$1" "$0"`, program, jemalloc)
	harmless(t, 3, "sh", "-c", `LD_PRELOAD="$LD_PRELOAD:$1" "$0"`, testkit.Compile(t, "markers.c"), jemalloc)
	unharmed(t, "has its own malloc linked in", testkit.Compile(t, "derived.c", testkit.Path("testdata/programs/own_malloc.c")))
}

func TestOperatorsThatNoLibraryDefines(t *testing.T) {
	t.Parallel()
	host := testkit.Compile(t, "plugins.c", "-Wl,--no-as-needed", library(t, "huge_new.cc", "-DONLY_NEW", "-static-libstdc++"))
	testkit.Contains(t, harmless(t, 0, host, "keep", library(t, "huge_new.cc")).stdout, "caught")
}

func TestSanitizersFindWhatTheyFindAlone(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	// The functions in a report's first stack. Addresses and pids differ from run to run.
	frames := func(report string) []string {
		return regexp.MustCompile(`(?m)#[01] (0x\w+ in )?\w+`).FindAllString(regexp.MustCompile(`0x\w+`).ReplaceAllString(report, "0x0"), 4)
	}
	for _, c := range [][4]string{
		{"gcc", "address", "overrun", "AddressSanitizer"}, {"gcc", "leak", "leak", "LeakSanitizer"}, {"gcc", "thread", "race", "ThreadSanitizer"},
		{"clang", "address", "overrun", "AddressSanitizer"}, {"clang", "thread", "race", "ThreadSanitizer"},
	} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			t.Parallel()
			// Older sanitizers cannot cope with as much randomness in addresses as newer kernels use.
			words := []string{"setarch", "-R", "sh", "-c", `"$@"; exit $?`, "-", testkit.CompileWith(t, c[0], "faulty.c", "-fsanitize="+c[1])}
			unharmed(t, "uses "+c[3], append(words, "none")...)
			words = append(words, c[2])
			alone, recorded := run(t, words...), record(t, words...)
			testkit.Contains(t, recorded.stderr, "SUMMARY: "+c[3])
			testkit.Equal(t, "status and frames", []any{recorded.status, frames(recorded.stderr)}, []any{alone.status, frames(alone.stderr)})
		})
	}
}

func TestProgramsForOtherLoaders(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	t.Run("musl", func(t *testing.T) {
		program := testkit.CompileWith(t, "musl-gcc", "spawns.c")
		unharmed(t, "uses musl", program)
		unharmed(t, "uses musl", "sh", "-c", `"$0"; exit $?`, program)
	})
	t.Run("32 bits", func(t *testing.T) {
		const program = "/usr/lib32/libc.so.6" // it prints its version
		if runtime.GOARCH != "amd64" {
			t.Skip("needs x86-64")
		} else if _, err := os.Stat(program); err != nil {
			testkit.Missing(t, program)
		}
		unharmed(t, "another architecture", program)
		unharmed(t, "another architecture", "env", write(t, "script", "#!"+program+"\n"))
	})
}

func TestEmulatorAndGuestAreBothRecorded(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	emulator := map[string]string{"amd64": "qemu-x86_64", "arm64": "qemu-aarch64"}[runtime.GOARCH]
	testkit.Need(t, emulator, "bash")
	harmless(t, 3, emulator, "/bin/sh", "-c", `"$0"; true`, testkit.Compile(t, "markers.c"))
	harmless(t, 33, emulator, testkit.Compile(t, "odd_stacks.c"))
	// Some releases of qemu misalign the stack of a signal handler, such as the one in which bash waits.
	harmless(t, 0, emulator, "/bin/bash", "-c", `for i in {1..60}; do x=$(echo {1..99}); done`)
}

func TestAddressLimit(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "prlimit")
	// The program needs 48 MiB of the 64 for itself.
	harmless(t, 0, "prlimit", "--as=67108864", "dd", "if=/dev/zero", "of=/dev/null", "bs=48M", "count=1", "status=none")
	harmless(t, 0, "sh", "-c", `ulimit -v 65536; x=$(seq 200000); echo ${#x}`)
	harmless(t, 3, "prlimit", "--as=8388608", testkit.Compile(t, "markers.c"))
	unharmed(t, "raise `ulimit -v`", "prlimit", "--as=5242880", testkit.Compile(t, "markers.c"))
}

func TestScriptWithNoFirstLine(t *testing.T) {
	t.Parallel()
	script := filepath.Join(t.TempDir(), "mé app")
	os.WriteFile(script, []byte(`echo "ran $1"; exit 4`), 0o755)
	testkit.Equal(t, "output", harmless(t, 0, script, "with this").stdout, "ran with this\n")
	kept := run(t, heaptape, "record", "--keep-pid", script, "in place")
	testkit.Equal(t, "with --keep-pid", []any{kept.stdout, kept.status}, []any{"ran in place\n", 4})
}

func TestRecordingInsideARecording(t *testing.T) {
	t.Parallel()
	inner := filepath.Join(t.TempDir(), "inner.tape.zst")
	outer := record(t, heaptape, "record", "-o", inner, testkit.Compile(t, "markers.c"))
	testkit.Equal(t, "markers, outside and inside", []int{len(markers(outer.Trace)), len(markers(testkit.Read(t, inner)))}, []int{0, 3})
}
