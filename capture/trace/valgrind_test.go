package trace_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// briefCalls lists a trace's calls as "kind old>addr size/alignment", with only the addresses' low digits.
func briefCalls(whole testkit.Trace) string {
	var list []string
	for _, e := range whole.Events {
		list = append(list, fmt.Sprintf("%v %x>%x %d/%d", e.Kind, e.Old&0xfff, e.Addr&0xfff, int64(e.Size), e.Align))
	}
	return strings.Join(list, ", ")
}

// valgrindLog decodes a log in which "|" stands for a line end and the prefix of process 7.
func valgrindLog(t *testing.T, log string) testkit.Trace {
	return mustDecode(t, []byte("--7-- "+strings.ReplaceAll(log, "|", "\n--7-- ")+"\n"))
}

func TestValgrindWithoutLabels(t *testing.T) {
	got := mustDecode(t, []byte(fixture(t, "valgrind-3.27")))
	testkit.Equal(t, "calls", briefCalls(got), "malloc 0>40 10/0, calloc 0>90 21/0, realloc 0>f0 30/0, realloc f0>150 40/0, "+
		"memalign 0>200 50/256, memalign 0>380 60/128, memalign 0>440 192/64, malloc 0>580 70/0, malloc 0>610 80/0, "+
		"memalign 0>6a0 96/32, memalign 0>800 1024/512, free 0>40 0/0, free 0>440 0/0, realloc 90>0 0/0, "+
		"free 0>580 0/0, free 0>610 0/0, free 0>6a0 0/0, free 0>800 0/0, free 0>380 0/0")
	testkit.Equal(t, "warnings and omissions", []int{len(got.Warnings), len(got.Omissions)}, []int{1, 0})
}

func TestValgrindLogsThatAreCertain(t *testing.T) {
	for log, want := range map[string]string{
		"reallocarray(0x0,2,5) = 0x10| = 0x10|free(0x10)|malloc(1) = 0x10": "realloc 0>10 10/0, free 0>10 0/0, malloc 0>10 1/0",
		"reallocarray(0x0,2,5) = 0x10|malloc(1) = 0x10| = 0x20":            "realloc 0>10 10/0, malloc 0>20 1/0",
		"reallocarray(0x10,9,9) = 0x0|free(0x10)| = 0x0":                   "realloc 10>0 81/0, free 0>10 0/0",
		"reallocarray(0x10,9223372036854775807,4)malloc(1) = 0x20":         "realloc 10>0 -1/0, malloc 0>20 1/0",
		"reallocarray(0x10,9223372036854775807,4) = 0":                     "realloc 10>0 -1/0",
		"posix_memalign(0x1FF0, 3, 8) = 0":                                 "memalign 0>0 8/3",
		"aligned_alloc(al 64, size 8) = 0x40":                              "memalign 0>40 8/64",
		"memalign(al 24, size 8) = 0x20":                                   "memalign 0>20 8/32",
		"_ZnwmSt11align_val_tRKSt9nothrow_t(8, 3)malloc(1) = 0x20":         "memalign 0>0 8/3, malloc 0>20 1/0",
		"malloc_usable_size(0x0)mallinfo()|malloc(1) = 0x20":               "malloc 0>20 1/0",
		"malloc(1)free(0x10)|free(0x10)| = 0x20":                           "free 0>10 0/0, free 0>10 0/0, malloc 0>20 1/0",
		"malloc(1)malloc(1) = 0x10| = 0x20":                                "malloc 0>10 1/0, malloc 0>20 1/0",
		"malloc(1)malloc_usable_size(0x10) = 0x20| = 8":                    "malloc 0>20 1/0",
		"realloc(0x10,0)free(0x10)|malloc(1) = 0| = 0x20":                  "realloc 10>0 0/0, malloc 0>20 1/0",
		"malloc(1)the program speaks\n = 0x20":                             "malloc 0>20 1/0",
		"malloc(1)--8-- free(0x10)\n = 0x20":                               "gap 0>0 0/0, free 0>10 0/0, malloc 0>20 1/0",
	} {
		got := valgrindLog(t, log)
		testkit.Equal(t, log, []any{briefCalls(got), got.Warnings[1:], got.Omissions}, []any{want, "[]", "[]"})
	}
}

func TestValgrindLogsInDoubt(t *testing.T) {
	for _, c := range []struct{ log, calls, warning string }{
		{"free(0x0)|malloc(1)malloc(2) = 0x10| = 0x20", "malloc 0>10 2/0, malloc 0>20 1/0", "ambiguous, first at line 2"},
		{"malloc(1)memalign(64, 2) = 0x10| = 0x40", "malloc 0>10 1/0, memalign 0>40 2/64", "ambiguous, first at line 1"},
		{"memalign(64, 2)malloc(1) = 0x40| = 0x10", "malloc 0>40 1/0, memalign 0>10 2/0", "ambiguous, first at line 1"},
		{"malloc(1)--8-- malloc(2) = 0x10\n = 0x20", "gap 0>0 0/0, malloc 0>10 2/0, malloc 0>20 1/0", "ambiguous, first at line 1"},
		{"posix_memalign(al 64, size 8)|malloc(1) = 0x10", "malloc 0>10 1/0", "lacks an aligned call's result, first at line 1"},
		{"aligned_alloc(al 64, size 8)malloc(1) = 0x10", "malloc 0>10 1/0", "lacks an aligned call's result, first at line 1"},
		{"free(0x0)|memalign(alignment 64, size 8)", "", "lacks an aligned call's result, first at line 2"},
		{"free(0x0)| = 0x1000|free(0x1000)", "free 0>0 0/0", "a result with no call, first at line 2"},
	} {
		got := valgrindLog(t, c.log)
		testkit.Equal(t, c.log, []any{briefCalls(got), len(got.Warnings)}, []any{c.calls, 2})
		testkit.Equal(t, c.log, got.Omissions[:min(1, len(got.Omissions))], []trace.Omission{{Process: 1, Cause: trace.Bypassed}})
		testkit.Contains(t, strings.Join(got.Warnings, " "), c.warning)
	}
}

func TestValgrindCallsThatAreNotKnown(t *testing.T) {
	_, err := testkit.Decode([]byte("--7-- memalign(0x10, 64, 8) = 0x40\n"))
	testkit.Contains(t, fmt.Sprint(err), "line 1: memalign has 3 arguments")
	testkit.Contains(t, strings.Join(valgrindLog(t, "free(0x10)|novel_alloc(8) = 0x40").Warnings, " "), "skipped 1 of 2 lines")
}

func TestThreadsUnderValgrind(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "valgrind")
	log := t.TempDir() + "/log"
	testkit.Run(t, "valgrind", "--fair-sched=yes", "--trace-malloc=yes", "--log-file="+log, testkit.Compile(t, "threads.c"), "1", "4", "20000")
	got := testkit.Read(t, log)
	live := map[uint64]bool{0: true}
	for _, e := range got.Events {
		if e.Kind == trace.Free && !live[e.Addr] {
			t.Fatalf("line %d frees a block that no call returned", e.Position)
		}
		live[e.Addr] = e.Kind != trace.Free
	}
	for _, warning := range got.Warnings[1:] {
		testkit.Contains(t, warning, "ambiguous")
	}
}
