package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

// planted gives the bytes of each case in lost.c, from its source.
var planted = []struct {
	name                        string
	direct, indirect, reachable uint64
	holder                      string
}{
	{name: "none"},
	{name: "plain", direct: 100},
	{name: "before the top", direct: 24},
	{name: "list", direct: 100, indirect: 600},
	{name: "cycle", direct: 100, indirect: 200},
	{name: "parent freed", direct: 100, reachable: 64, holder: "global"},
	{name: "large", direct: 1 << 20, indirect: 100},
	{name: "ended thread", direct: 100},
	{name: "_exit", direct: 100},
	{name: "global", reachable: 300, holder: "global"},
	{name: "interior", reachable: 100, holder: "global"},
	{name: "own tls", reachable: 100, holder: "thread_local"},
	{name: "tls", reachable: 100, holder: "thread_local"},
	{name: "stack", reachable: 100, holder: "stack"},
	{name: "register", reachable: 100, holder: "register"},
	{name: "mapping", reachable: 100, holder: "mapping"},
	{name: "caller of exit", reachable: 100, holder: "stack"},
	{name: "exit on a thread", reachable: 100, holder: "stack"},
}

func lostProgram(t *testing.T, flags ...string) string {
	if runtime.GOARCH != "amd64" {
		t.Skip("--find-leaks is for x86-64")
	}
	return testkit.Compile(t, "lost.c", flags...)
}

func lostBytes(t *testing.T, r report.Report) []uint64 {
	t.Helper()
	if r.Lost == nil {
		t.Fatal("there was no scan:", r.Warnings)
	}
	return []uint64{r.Lost.DirectBytes, r.Lost.IndirectBytes, r.Lost.ReachableBytes}
}

func TestPlantedLeaks(t *testing.T) {
	t.Parallel()
	program := lostProgram(t)
	for _, allocator := range []string{"glibc", "libjemalloc.so.2"} {
		t.Run(allocator, func(t *testing.T) {
			t.Parallel()
			preload := "LD_PRELOAD="
			if allocator != "glibc" {
				testkit.Slow(t)
				preload += testkit.Library(t, allocator)
			}
			for _, c := range planted {
				recording := record(t, preload, "--find-leaks", program, c.name)
				r := reportOn(t, recording.path)
				testkit.Equal(t, c.name, []any{recording.status, lostBytes(t, r)}, []any{0, []uint64{c.direct, c.indirect, c.reachable}})
				testkit.Equal(t, c.name+": all the kinds", c.direct+c.indirect+c.reachable+r.Lost.RuntimeBytes, r.Summary.LeakedBytes)
				if len(r.Lost.ReachableSites) > 0 {
					testkit.Equal(t, c.name+": the holder", r.Lost.ReachableSites[0].HeldBy.Kind, c.holder)
				}
			}
		})
	}
}

func TestPlantedLeaksAgreeWithOtherTools(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "valgrind")
	t.Parallel()
	program, sanitized := lostProgram(t), lostProgram(t, "-fsanitize=leak")
	sum := func(text, pattern string) (total uint64) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			n, _ := strconv.ParseUint(strings.ReplaceAll(match[1], ",", ""), 10, 64)
			total += n
		}
		return total
	}
	for _, c := range planted {
		said := run(t, "valgrind", "--leak-check=summary", "--fair-sched=yes", program, c.name).stderr
		testkit.Contains(t, said, "HEAP SUMMARY")
		testkit.Equal(t, c.name+", by valgrind", []uint64{sum(said, `definitely lost: ([\d,]+)`), sum(said, `indirectly lost: ([\d,]+)`)}, []uint64{c.direct, c.indirect})
		// The sanitizer does not look at _exit, nor in the program's own mappings.
		// It takes old words on its own stack for pointers, so stacks count only where they matter.
		options := fmt.Sprintf("LSAN_OPTIONS=use_stacks=%t:use_registers=%[1]t", c.holder != "")
		if c.name != "_exit" && c.name != "mapping" {
			testkit.Equal(t, c.name+", by LeakSanitizer", sum(run(t, "env", options, sanitized, c.name).stderr, `leak of (\d+) byte`), c.direct+c.indirect)
		}
	}
}

// Each request loses 48 bytes, and hangs 64 on a block from before the recording.
func TestARunningProcessIsScannedAndGoesOn(t *testing.T) {
	t.Parallel()
	program := lostProgram(t)
	check := func(path string) {
		r := reportOn(t, path)
		testkit.Equal(t, "lost and reachable", lostBytes(t, r), []uint64{1000 * 48, 0, 1000 * 64})
		testkit.Equal(t, "partial", r.Lost.Partial, true)
	}
	target := startTarget(t, program, "serve")
	attached := target.attach("--find-leaks")
	target.ask(1000)
	attached.stop()
	target.ask(1)
	check(attached.path)

	s := &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst")}
	s.start(heaptape, "record", "--find-leaks", "--paused", "-o", s.path, program, "serve")
	s.expect("ready\n")
	s.ask(5)
	succeed(t, "resume", s.path)
	s.ask(1000)
	succeed(t, "pause", s.path)
	s.ask(5)
	s.stop()
	check(s.path)
}

func TestAForksInheritedBlocksAreRoots(t *testing.T) {
	t.Parallel()
	path := record(t, "--find-leaks", lostProgram(t), "fork").path
	testkit.Equal(t, "the child's", lostBytes(t, reportOn(t, path, "--process", "2")), []uint64{400, 0, 200})
	testkit.Contains(t, succeed(t, "report", path, "--process", "largest"), "No block is lost")
	testkit.Equal(t, "the budget's status", run(t, heaptape, "report", path, "--fail-over", "lost=399").status, 1)
}

func TestLeakBudgetsSuppressionsAndProfiles(t *testing.T) {
	t.Parallel()
	program := lostProgram(t)
	list := record(t, "--find-leaks", program, "list").path
	rules := write(t, "known.supp", "# the head holds the rest\nleak:^make_head$\n")
	for _, c := range []struct {
		status int
		says   string
		words  []string
	}{
		{0, "", []string{record(t, "--find-leaks", program, "global").path, "--fail-over", "lost=0"}},
		{1, "lost is 700 B", []string{list, "--fail-over", "lost=699"}},
		{0, "", []string{list, "--fail-over", "lost=0", "--suppress", rules}},
		{2, "line 1", []string{list, "--suppress", write(t, "bad", "make_head")}},
		{2, "without --find-leaks", []string{record(t, program, "list").path, "--fail-over", "lost=0"}},
		{2, "was not scanned", []string{record(t, "--find-leaks", program, "killed").path, "--fail-over", "lost=0"}},
		{2, "too short", []string{write(t, "brief", "heaptape-text 1\nmalloc size=8 addr=8\nend\n"), "--fail-over", "growth=1MiB"}},
	} {
		o := run(t, append([]string{heaptape, "report"}, c.words...)...)
		testkit.Equal(t, fmt.Sprint(c.words), o.status, c.status)
		testkit.Contains(t, o.stderr, c.says)
	}
	testkit.Equal(t, "suppressed", reportOn(t, list, "--suppress", rules).Suppressed, []report.Suppressed{{Rule: "leak:^make_head$", Bytes: 700, Blocks: 3}})

	p, err := profile.ParseData([]byte(succeed(t, "pprof", list, "-o", "-")))
	if err != nil {
		t.Fatal(err)
	}
	index, _ := p.SampleIndexByName("lost_space")
	var total int64
	for _, sample := range p.Sample {
		total += sample.Value[index]
	}
	testkit.Equal(t, "lost_space", total, 700)

	steady := "heaptape-text 1\n"
	for minute := range 60 {
		steady += fmt.Sprintf("malloc size=100000 addr=%d time=%d\n", (minute+1)<<20, minute*60_000_000)
	}
	for limit, status := range map[string]int{"5MiB": 1, "7MiB": 0} {
		testkit.Equal(t, "6 MB an hour against "+limit, run(t, heaptape, "report", write(t, "steady", steady+"end\n"), "--fail-over", "growth="+limit).status, status)
	}
}

func TestAScanNeedsEveryCall(t *testing.T) {
	t.Parallel()
	testkit.Contains(t, run(t, heaptape, "record", "--find-leaks", "--sample", "1MiB", "true").stderr, "needs every call")
}
