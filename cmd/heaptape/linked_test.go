package main

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func linked(t *testing.T, flags string) string {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("patching is for x86-64")
	}
	words := strings.Fields(flags)
	for _, word := range words {
		if name, isLibrary := strings.CutPrefix(word, "-l:"); isLibrary {
			testkit.Library(t, name)
		}
	}
	return testkit.Compile(t, "linked.cc", words...)
}

// shapes lists the first thread's markers.
func shapes(whole testkit.Trace) (list []string) {
	for _, e := range markers(whole) {
		if e.Thread == markers(whole)[0].Thread {
			list = append(list, strings.TrimSuffix(fmt.Sprint(e.Kind, " ", e.Align), " 0"))
		}
	}
	return list
}

const usualShapes = "malloc realloc calloc memalign 256 memalign 256 malloc malloc malloc memalign 256"

var ownShapes = map[string]string{"-DJEMALLOC": " memalign 256 realloc calloc", "-DMIMALLOC": " memalign 256 realloc calloc realloc"}

// hasEachCallOnce holds a recording of linked.cc to the program's own count.
func hasEachCallOnce(t *testing.T, whole testkit.Trace, flags string) {
	t.Helper()
	testkit.Equal(t, "the calls", shapes(whole), "["+usualShapes+ownShapes[strings.Fields(flags)[0]]+"]")
	testkit.Equal(t, "those of all threads, and warnings", []any{len(markers(whole)), whole.Warnings}, []any{4 * len(shapes(whole)), "[]"})
	live := map[uint64]bool{}
	for _, e := range whole.Events {
		delete(live, e.Old)
		if e.Kind == trace.Free {
			delete(live, e.Addr)
		} else if e.Size == marker || e.Size == 64*marker {
			live[e.Addr] = true
		}
	}
	testkit.Equal(t, "markers not freed", len(live), 0)
}

func TestLinkedInAllocatorsAreRecorded(t *testing.T) {
	t.Parallel()
	for flags, name := range map[string]string{
		"-DJEMALLOC -l:libjemalloc_pic.a -lm": "jemalloc", "-DJEMALLOC -no-pie -l:libjemalloc.a -lm": "jemalloc", "-l:libtcmalloc_minimal.a": "tcmalloc",
		"-DJEMALLOC -l:libjemalloc.so.2": "jemalloc", "-DMIMALLOC -l:libmimalloc.so.2": "mimalloc",
	} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			program := linked(t, flags)
			r := record(t, program)
			testkit.Equal(t, "the program's own count", r.stdout, fmt.Sprintln(len(markers(r.Trace))))
			hasEachCallOnce(t, r.Trace, flags)
			faultless(t, r.path)
			testkit.Contains(t, r.stderr, "recording "+name+" in ", "malloc")
			testkit.Equal(t, "the site", functions(r.Catalog, markers(r.Trace)[0].Stack)[0], "use_everything")

			off := record(t, "--no-patch", program)
			testkit.Equal(t, "with --no-patch", []any{off.stdout, len(markers(off.Trace)) < len(markers(r.Trace)), len(off.Omissions) > 0}, []any{r.stdout, true, true})
		})
	}
}

func TestAStrippedAllocatorIsFoundByItsDebugFile(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "objcopy")
	const flags = "-DJEMALLOC -l:libjemalloc_pic.a -lm"
	program := linked(t, flags)
	testkit.Run(t, "sh", "-ec", `objcopy --only-keep-debug "$0" "$0.debug"; objcopy --strip-all --add-gnu-debuglink="$0.debug" "$0"`, program)
	hasEachCallOnce(t, record(t, program).Trace, flags)

	// What it exports is not all of its entry points, so none is hooked.
	testkit.Run(t, "rm", program+".debug")
	r := record(t, program)
	testkit.Equal(t, "markers", len(markers(r.Trace)), 0)
	testkit.Contains(t, r.stderr, "has jemalloc linked in", "debug file")
}

func TestAttachSeesASharedAllocatorsOwnInterface(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"-DJEMALLOC -l:libjemalloc.so.2", "-DMIMALLOC -l:libmimalloc.so.2", "-l:libtcmalloc_minimal.so.4"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			g := startTarget(t, linked(t, flags), "serve")
			a := g.attach()
			g.order("x")
			hasEachCallOnce(t, a.stop(), flags)
			g.order("x")
		})
	}
	g := startTarget(t, linked(t, "-l:libjemalloc_pic.a -lm"), "serve")
	testkit.Contains(t, run(t, heaptape, "attach", fmt.Sprint(g.pid)).stderr, "none of the entry points of jemalloc", "directly", "record --paused")
}

func reportsItsOwnCalls(t *testing.T, program string) {
	t.Helper()
	const want = "[malloc realloc calloc memalign 256 malloc]"
	r := record(t, "sh", "-c", `printf x | "$0"`, program)
	testkit.Equal(t, "under record", []any{shapes(r.Trace), r.stdout, r.Trace.Warnings}, []any{want, "ready\ndone\n", "[]"})
	faultless(t, r.path)
	g := startTarget(t, program)
	g.order("x")
	for range 2 {
		a := g.attach()
		g.order("x")
		testkit.Equal(t, "under attach", shapes(a.stop()), want)
		testkit.Equal(t, "hooks left", g.hooked(), 0)
	}
}

func TestTheHeaderReportsAnyAllocator(t *testing.T) {
	t.Parallel()
	reportsItsOwnCalls(t, testkit.Compile(t, "wrapped.c", "-s", "-Wl,--gc-sections", "-flto"))
	testkit.Run(t, "c++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-xc++", testkit.Path("include/heaptape.h"))
}

func TestTheCrateReportsAnyAllocator(t *testing.T) {
	t.Parallel()
	testkit.Slow(t)
	testkit.Need(t, "rustc")
	directory := t.TempDir()
	testkit.Run(t, "rustc", "-O", "-Dwarnings", "--edition=2021", "--crate-type=rlib", "--crate-name=heaptape", "--out-dir", directory, testkit.Path("rust/src/lib.rs"))
	for _, flags := range []string{"-Copt-level=0", "-O -Clto -Cstrip=symbols"} {
		testkit.Run(t, append([]string{"rustc", "--edition=2021", "--extern", "heaptape", "-L", directory, "--out-dir", directory,
			testkit.Path("testdata/programs/wrapped.rs")}, strings.Fields(flags)...)...)
		reportsItsOwnCalls(t, filepath.Join(directory, "wrapped"))
	}
}
