package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// harmless records a command, and demands that it behave as it does alone, and that the trace be
// complete, free of warnings and faults, and hold exactly that many markers.
func harmless(t *testing.T, want int, words ...string) recording {
	t.Helper()
	r := sameAsAlone(t, words...)
	exact(t, r, want)
	return r
}

func sameAsAlone(t *testing.T, words ...string) recording {
	t.Helper()
	plain := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word == "--no-patch" })
	alone, r := run(t, append([]string{"env"}, plain...)...), record(t, words...)
	programs, _, _ := strings.Cut(regexp.MustCompile(`(?m)^heaptape: recording .*\n`).ReplaceAllString(r.stderr, ""), "heaptape: recorded")
	testkit.Equal(t, "behaviour", outcome{r.stdout, programs, r.status}, alone)
	if alone.status == 99 {
		t.Errorf("the program failed: %s", alone.stderr)
	}
	return r
}

func exact(t *testing.T, r recording, want int) {
	t.Helper()
	testkit.Equal(t, "markers, complete, warnings", []any{len(markers(r.Trace)), r.Complete, r.Trace.Warnings}, []any{want, true, []string{}})
	faultless(t, r.path)
}

func faultless(t *testing.T, path string) {
	t.Helper()
	if o := run(t, heaptape, "check", path); o.status != 0 && !strings.Contains(o.stderr, "the trace is empty") {
		t.Error(o.stdout, o.stderr)
	}
}

func TestHazards(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, source string
		markers      int
		arguments    string
	}{
		{"fork among threads, and a raw clone", "forks.c", 2*100000 + 20*10 + 2*50000, "raw"},
		{"exec, vfork and posix_spawn", "spawns.c", 6, ""},
		{"closed descriptors, another user, a daemon", "daemon.c", 100001, ""},
		{"10,000 short threads on small stacks", "threads.c", 10000 * (1 + 4), "1000 10 1"},
		{"1,000 threads at once", "threads.c", 1000 * (100 + 4), "1 1000 100"},
		{"more busy threads than large rings", "threads.c", 80 * (10000 + 4), "1 80 10000"},
		{"strict seccomp", "sandbox.c", 300001, "strict"},
		{"a seccomp filter", "sandbox.c", 300001, "filter"},
		{"errno and usable sizes", "unchanged.c", 110000, ""},
		{"the loader and exceptions", "loader.cc", 6 * 300, ""},
		{"odd stacks", "odd_stacks.c", 3 + 3*10, ""},
		{"realloc hands an address over", "handover.c", 4 * 50000, ""},
		{"operator new", "operators.cc", 12, "fail"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			if c.markers > 40_000 && c.source == "threads.c" {
				testkit.Slow(t)
			}
			harmless(t, c.markers, append([]string{testkit.Compile(t, c.source)}, strings.Fields(c.arguments)...)...)
		})
	}
}

func TestThreadsAreNamedAndEnded(t *testing.T) {
	t.Parallel()
	r := harmless(t, 30*5, testkit.Compile(t, "threads.c"), "10", "3", "1")
	named, ended := 0, 0
	for _, e := range r.Events {
		if e.Kind == trace.ThreadEnd {
			ended++
			if r.Thread(e.Thread).Name == "worker" {
				named++
			}
		}
	}
	testkit.Equal(t, "threads, ended, named", []int{len(r.Threads), ended, named}, []int{31, 31, 30})
}

func TestTooManyThreadsAreCounted(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	r := record(t, testkit.Compile(t, "threads.c"), "1", "4200", "1")
	lost := number(t, strings.Join(r.Trace.Warnings, " "), `(\d+) calls are missing`)
	if got := len(markers(r.Trace)); r.status != 0 || r.Complete || got < 4095*5 || lost < float64(4200*5-got) {
		t.Errorf("status %d, complete %v, %d markers, %v lost", r.status, r.Complete, got, lost)
	}
}

func TestSignalHandlerAllocates(t *testing.T) {
	t.Parallel()
	r := record(t, testkit.Compile(t, "signals.c"))
	want, _ := strconv.Atoi(strings.TrimSpace(r.stdout))
	exact(t, r, max(want, 1000))
}

func TestAbruptEndings(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "endings.c")
	for how, want := range map[string]syscall.Signal{"exit": 0, "abort": syscall.SIGABRT, "kill": syscall.SIGKILL, "segfault": syscall.SIGSEGV} {
		ending := []any{trace.Signaled, int(want)}
		if want == 0 {
			ending = []any{trace.Exited, 7}
		}
		for _, r := range []recording{harmless(t, 5000, program, how), record(t, "sh", "-c", `"$@"; true`, "-", program, how)} {
			p := r.Process(r.Thread(markers(r.Trace)[4999].Thread).Process)
			testkit.Equal(t, how, []any{p.Ending, p.Status}, ending)
		}
	}
	r := record(t, program, "busy")
	if returned, _ := strconv.Atoi(strings.TrimSpace(r.stdout)); returned < 300000 || len(markers(r.Trace)) < returned || !r.Complete {
		t.Errorf("%d calls had returned, and the trace has %d", returned, len(markers(r.Trace)))
	}
	faultless(t, r.path)
}

func TestLibraryConstructorsAndDestructors(t *testing.T) {
	t.Parallel()
	harmless(t, 2, testkit.Compile(t, "early.c", testkit.Compile(t, "plugin.c", "-shared", "-fPIC")))
}

func TestThreadLocalsAndRunPath(t *testing.T) {
	t.Parallel()
	library, directory := contents(t, testkit.Compile(t, "plugin.c", "-shared", "-fPIC")), t.TempDir()
	words := []string{testkit.Compile(t, "plugins.c", "-Wl,--enable-new-dtags,-rpath,"+directory), "keep"}
	for i := range 40 {
		words = append(words, fmt.Sprintf("lib%d.so", i))
		os.WriteFile(filepath.Join(directory, words[2+i]), []byte(library), 0o755)
	}
	harmless(t, 40*(2+4), words...)
}

func TestUnloadedLibraryLeavesNoStaleNamesOrRules(t *testing.T) {
	t.Parallel()
	first := testkit.Compile(t, "plugin.c", "-shared", "-fPIC", "-DNAME=work_a", "-DPAD=200")
	second := testkit.Compile(t, "plugin.c", "-shared", "-fPIC", "-DNAME=work_b", "-DPAD=2000")
	r := harmless(t, 4*3, testkit.Compile(t, "plugins.c"), "unload", first, second, first, second)
	testkit.Equal(t, "where they were loaded", r.stdout, strings.Repeat("same address\n", 4))
	var got []string
	for _, e := range markers(r.Trace) {
		if stack := functions(r.Catalog, e.Stack); strings.HasPrefix(stack[0], "work") {
			got = append(got, stack[:4]...)
		}
	}
	testkit.Equal(t, "stacks", strings.Join(got, " ")+" ", strings.Repeat("work_a enter call_plugins main work_b enter call_plugins main ", 2))
}

func TestCxxPluginsInACProgram(t *testing.T) {
	t.Parallel()
	host := testkit.Compile(t, "plugins.c")
	harmless(t, 4*12, host, "keep", testkit.Compile(t, "operators.cc", "-shared", "-fPIC"))
	harmless(t, 4, host, "keep", testkit.Compile(t, "own_operators.cc", "-shared", "-fPIC"))
}

func TestPreloadedAllocators(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	for _, name := range []string{"libjemalloc.so.2", "libmimalloc.so.2", "libtcmalloc_minimal.so.4"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			preload := "LD_PRELOAD=" + testkit.Library(t, name)
			harmless(t, 3, preload, testkit.Compile(t, "markers.c"))
			harmless(t, 200000, preload, testkit.Compile(t, "handover.c"))
			r := harmless(t, 12, preload, testkit.Compile(t, "operators.cc"))
			frees := slices.DeleteFunc(r.Events, func(e trace.Event) bool { return e.Kind != trace.Free || functions(r.Catalog, e.Stack)[0] != "enter" })
			if len(frees) < 11 { // the last is a tail call
				t.Errorf("%d deletes", len(frees))
			}
			testkit.Contains(t, record(t, preload, "cat", "/proc/self/maps").stdout, strings.Split(name, ".")[0])
		})
	}
	harmless(t, 3, "LD_PRELOAD="+testkit.Compile(t, "own_malloc.c", "-shared", "-fPIC"), testkit.Compile(t, "markers.c"))
}

func TestUnseenAllocatorsAreExplained(t *testing.T) {
	t.Parallel()
	plain := testkit.Compile(t, "markers.c")
	static := testkit.Compile(t, "markers.c", "-static")
	cases := map[string][]string{
		"link it dynamically":                 {static},
		"is statically linked":                {"sh", "-c", `"$0"; true`, static},
		"has its own malloc linked in":        {testkit.Compile(t, "markers.c", testkit.Path("testdata/programs/own_malloc.c"))},
		"is a Go program":                     {"go", "version"},
		"was started without LD_PRELOAD":      {"env", "-i", plain},
		"has jemalloc linked in":              {testkit.Compile(t, "markers.c", "-Wl,--defsym=_rjem_malloc=main")},
		"build it without -fsanitize=address": {testkit.CompileWith(t, "gcc", "markers.c", "-fsanitize=address")},
	}
	if os.Getuid() == 0 {
		setgid := testkit.Compile(t, "markers.c")
		os.Chown(setgid, 0, 65534)
		os.Chmod(setgid, 0o755|os.ModeSetgid)
		cases["is setuid or setgid"] = []string{setgid}
	}
	for want, words := range cases {
		r := record(t, words...)
		testkit.Equal(t, want, r.status, 0)
		testkit.Contains(t, r.stderr, want)
		testkit.Contains(t, succeed(t, "report", r.path), want)
	}
}

func TestExecThroughWrappers(t *testing.T) {
	t.Parallel()
	r := harmless(t, 3, "sh", "-c", `exec env "$0"`, testkit.Compile(t, "markers.c"))
	var got []any
	for _, p := range r.Processes {
		got = append(got, filepath.Base(p.Command[0]), p.Ending, p.PID == r.Processes[0].PID)
	}
	testkit.Equal(t, "processes", got, []any{"sh", trace.Replaced, true, "env", trace.Replaced, true, "markers", trace.Exited, true})
}

func TestAwkwardShimPath(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	cache := filepath.Join(t.TempDir(), "my cache: here")
	harmless(t, 6, "XDG_CACHE_HOME="+cache, testkit.Compile(t, "spawns.c"))
	if built, _ := filepath.Glob(cache + "/heaptape/*"); len(built) != 1 {
		t.Errorf("the cache holds %v", built)
	}
}

func TestWildWritesAreSurvivedAndReported(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "scribble.c")
	for _, span := range [][]string{{"0", "65536"}, {"512", "5000"}, {"65536", "70000"}, {"0", "1200000"}} {
		r := record(t, program, span[0], span[1])
		testkit.Equal(t, fmt.Sprint(span), []any{r.stdout, r.status}, []any{"survived\n", 0})
		if len(markers(r.Trace)) != 301000 {
			testkit.Contains(t, r.stderr, "overwr")
			testkit.Equal(t, "complete", r.Complete, false)
		}
	}
}

func TestNamesOutliveTheBinary(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "known.c")
	path := record(t, program).path
	os.Rename(testkit.Compile(t, "stacks.c"), program)
	testkit.Equal(t, "rebuilt", reportOn(t, path).Sites.Count[0].Function, "churn")
	os.Remove(program)
	testkit.Equal(t, "deleted", reportOn(t, path).Sites.Count[0].Function, "churn")
}

func TestAProgramRunThroughTheLoaderKeepsItsNames(t *testing.T) {
	t.Parallel()
	loaders, _ := filepath.Glob("/lib*/ld-linux-*64.so.?")
	if len(loaders) == 0 {
		t.Fatal("glibc's loader is not where the ABI puts it")
	}
	program := testkit.Compile(t, "known.c")
	r := record(t, loaders[0], program, "a", "b")
	testkit.Equal(t, "command", r.Processes[0].Command, []string{program, "a", "b"})
	testkit.Equal(t, "warned", strings.Contains(r.stderr, "warning"), false)
	testkit.Equal(t, "site", reportOn(t, r.path).Sites.Count[0].Function, "churn")
}
