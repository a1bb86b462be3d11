package main

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// These tests are about what a trace lacks: nothing may be missed in silence.

func TestCutStacksAreMarkedAndCounted(t *testing.T) {
	t.Parallel()
	if runtime.GOARCH != "amd64" {
		t.Skip("the program's odd frames are written for x86-64")
	}
	r := harmless(t, 0, testkit.Compile(t, "cut_stacks.c"))
	reasons := map[uint64]string{}
	for _, e := range r.Events {
		root := e.Stack
		for root != 0 && r.Stack(root).Caller != 0 {
			root = r.Stack(root).Caller
		}
		for _, cut := range r.Cuts {
			if cut.Stack == root {
				reasons[e.Size] += fmt.Sprint(cut.Reason)
			}
		}
	}
	testkit.Equal(t, "reasons, by size", reasons, map[uint64]string{1001: "111", 1002: "222", 1003: "333", 1004: "444"})

	got := reportOn(t, r.path)
	testkit.Equal(t, "the count", got.Summary.TruncatedStacks, 12)
	testkit.Contains(t, strings.Join(got.Warnings, " "), "truncated in 3 of", "higher --max-depth", "no unwind data, mostly in cut_stacks", "unwind rule")
	testkit.Equal(t, "the last frame", got.Sites.Peak[0].Stack[len(got.Sites.Peak[0].Stack)-1].Function, "[truncated: cannot unwind]")
	roots := map[string]int64{}
	for _, sample := range profileOf(t, r.path).Sample {
		roots[sample.Location[len(sample.Location)-1].Line[0].Function.Name] += sample.Value[0]
	}
	testkit.Equal(t, "a profile's roots", []int64{roots["[truncated at --max-depth]"], roots["[truncated: no unwind data]"]}, []int{3, 3})

	text := write(t, "x.txt", succeed(t, "dump", r.path))
	testkit.Equal(t, "the text form's count", reportOn(t, text).Summary.TruncatedStacks, 12)
	deeper := record(t, "--max-depth=500", testkit.Compile(t, "cut_stacks.c"))
	testkit.Equal(t, "the count with more depth", reportOn(t, deeper.path).Summary.TruncatedStacks, 9)
}

func TestSideDoorsToTheHeap(t *testing.T) {
	t.Parallel()
	program, plugin := testkit.Compile(t, "bypass.c"), library(t, "bypass.c", "-DPLUGIN")
	for _, how := range []string{"deepbind", "handle", "second-name"} {
		harmless(t, 100, program, how, plugin)
	}
	unharmed(t, "opened "+plugin+" with dlmopen", program, "dlmopen", plugin)
	// Behind another allocator, libc's names have to stay as they are.
	r := unharmed(t, "with RTLD_DEEPBIND", "LD_PRELOAD="+library(t, "wrapping_malloc.c"), program, "deepbind", plugin)
	testkit.Contains(t, succeed(t, "check", r.path), "did not pair up")
	unharmed(t, "by dlsym", "LD_PRELOAD="+library(t, "wrapping_malloc.c"), program, "handle", plugin)
}

func TestOnlyBypassedProcessesAreExcused(t *testing.T) {
	t.Parallel()
	const processes = "heaptape-text 1\nprocess 1 pid=1\nprocess 2 pid=2\nthread 1 process=1\nthread 2 process=2\nomission 1 process=1 cause=1\n"
	for thread, status := range map[string]int{"1": 0, "2": 1} {
		path := write(t, "x.txt", processes+"free thread="+thread+" addr=0x10\nend\n")
		testkit.Equal(t, "a stray free by thread "+thread, run(t, heaptape, "check", path).status, status)
	}
}

func TestFatalBurstIsInTheFile(t *testing.T) {
	program := testkit.Compile(t, "burst.c")
	for _, blocks := range []string{"large", "small"} {
		path := filepath.Join(t.TempDir(), "x.tape.zst")
		command := prepare(t, heaptape, "record", "-o", path, program, blocks)
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // so that it kills nothing else
		testkit.Equal(t, "status", finish(t, command).status, -9)
		if peak := reportOn(t, path).Summary.PeakBytes; peak < 150e6 {
			t.Errorf("the trace holds %d bytes of a burst of %s blocks", peak, blocks)
		}
	}
}
