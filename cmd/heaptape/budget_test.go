package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// The figures are counted from the trace, and all differ.
func TestEachBudgetBreaksJustAboveItsLimit(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", `heaptape-text 1
		malloc size=3000000000 addr=9
		free addr=9
		malloc size=100 addr=1
		malloc size=7 addr=2
		malloc size=7 addr=3
		malloc size=7 addr=4
		free addr=4
		realloc old=1 size=200 addr=1
		realloc old=1 size=210 addr=1
		end
	`)
	figures := map[string]int{"peak": 3e9, "allocated": 3e9 + 231, "leaked": 224, "copied": 100, "allocs": 5, "reallocs": 2, "leaked_blocks": 3, "failed": 1}
	testkit.Equal(t, "budgets tried", len(figures)+len([]string{"lost", "growth"}), len(budgetFigures)) // leaks_test.go has those two
	for name, figure := range figures {
		at := run(t, heaptape, "report", path, "--fail-over", fmt.Sprintf("%s=%d", name, figure))
		below := run(t, heaptape, "report", path, "--fail-over", fmt.Sprintf("%s=%d", name, figure-1))
		testkit.Equal(t, name, []int{at.status, below.status}, []int{0, 1})
	}
}

func TestBudgetsHoldEveryProcessUnlessOneIsNamed(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", family)
	for flags, want := range map[string]int{
		"peak=9000000": 0, "peak=8999999": 1, "peak=50 --process 1": 0, "peak=1000 --pid 10": 0, "peak=999 --pid 10": 1,
		"copied=100": 0, "copied=99": 1, "allocs=3": 0, "allocs=7 --process all": 0, "allocs=6 --process all": 1,
		"allocs=2 --pid 10": 1, "allocs=2 --process largest": 1, "allocs=2 --process app": 0,
	} {
		testkit.Equal(t, flags, run(t, append([]string{heaptape, "report", path, "--fail-over"}, strings.Fields(flags)...)...).status, want)
	}
	testkit.Contains(t, run(t, heaptape, "report", path, "--fail-over", "peak=550").stderr, "in app (pid 12); `--process 4`", "3 processes are over")
}

// The warnings are as the first release wrote them.
func TestBudgetsDoNotPassOnWhatWasNotSeen(t *testing.T) {
	t.Parallel()
	for record, want := range map[string][2]int{ // for every process, and for the third
		`warning 1 text="recording ended before the program did, as the trace reached its size limit; blocks live then count as leaked"`: {2, 2},
		`warning 1 text="recording ended before the program did, as its 5s were up; blocks live then count as leaked"`:                   {0, 0},
		`warning 1 text="/bin/x was not recorded: it is statically linked"`:                                                              {2, 0},
		`warning 1 text="/bin/x has jemalloc linked in, and calls to that are not in the trace"`:                                         {2, 2},
		`omission 1 process=3 cause=1`: {2, 2},
		`omission 1 process=4 cause=2`: {2, 0},
	} {
		path := write(t, "x.txt", strings.TrimSuffix(family, "end\n")+record+"\nend\n")
		all, one := run(t, heaptape, "report", path, "--fail-over=peak=1G"), run(t, heaptape, "report", path, "--fail-over=peak=1G", "--process=3")
		testkit.Equal(t, record, [2]int{all.status, one.status}, want)
		testkit.Equal(t, record+", on the largest", run(t, heaptape, "report", path, "--fail-over=peak=1G", "--process=largest").status, want[0])
	}
}

func TestBudgetsKnowWhatTheRecorderMissed(t *testing.T) {
	t.Parallel()
	for said, words := range map[string][]string{
		"stopped at --max-size":       {"--max-size=1", "--", "bash", "-c", "for i in {1..30000}; do x[i]=$i; done; sleep 1.5"},
		"was not recorded":            {"bash", "-c", testkit.Compile(t, "known.c", "-static") + "; true"},
		"the recording could not see": {"bash", "-c", heaptape + " --version; true"},
	} {
		o := run(t, heaptape, "report", record(t, words...).path, "--fail-over=peak=1G")
		testkit.Equal(t, said, o.status, 2)
		testkit.Contains(t, o.stderr, said)
	}
}

func TestBudgetsDoNotPassOnAnotherToolsUnfinishedFile(t *testing.T) {
	t.Parallel()
	for text, ending := range map[string]string{
		"==7== Memcheck, a memory error detector\n==7== Command: sh -c a\\ b\n--7-- malloc(8) = 0x4A45040\n": "==7== HEAP SUMMARY:\n",
		"v 10400 3\nX sh -c\na 8 0\n+ 0\n": "# strings: 0\n# ips: 0\n",
	} {
		cut, whole := run(t, heaptape, "report", write(t, "cut", text), "--fail-over=peak=1G"), run(t, heaptape, "report", write(t, "whole", text+ending), "--fail-over=peak=1G")
		testkit.Equal(t, text, []int{cut.status, whole.status}, []int{2, 0})
		testkit.Contains(t, cut.stdout, "it was cut")
	}
	forked := write(t, "x.log", "==7== Command: sh -c a\\ b\n--7-- malloc(8) = 0x4A45040\n--8-- malloc(80) = 0x4A45090\n")
	r := reportOn(t, forked, "--process=sh")
	testkit.Equal(t, "a fork in a valgrind log", []any{r.Process.PID, len(r.Process.Command), r.Process.Command[2]}, []any{8, 3, "a b"})
}

func TestPythonsPoolsAreJudgedByItsOwnEnvironment(t *testing.T) {
	t.Parallel()
	python := filepath.Join(t.TempDir(), "python3")
	testkit.Run(t, "cp", "/bin/ls", python)
	for value, want := range map[string]int{"malloc": 0, "malloc_debug": 0, "pymalloc": 2, "": 2} {
		path := record(t, "env", "PYTHONMALLOC="+value, python).path
		testkit.Equal(t, value, run(t, heaptape, "report", path, "--fail-over=peak=1G").status, want)
	}
}
