package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/internal/workload"
	"github.com/heaptape/heaptape/replay"
)

func TestDoubleFreeThatAbortsIsFound(t *testing.T) {
	t.Parallel()
	r := record(t, "--stacks=all", testkit.Compile(t, "portable.c"), "twice")
	o := run(t, heaptape, "check", r.path)
	testkit.Equal(t, "statuses", []int{r.status, o.status}, []int{-6, 1})
	calls := slices.DeleteFunc(r.Events, func(e trace.Event) bool { return e.Kind > trace.Free }) // an RSS sample may come anywhere
	testkit.Equal(t, "calls", len(calls), 51)
	testkit.Contains(t, o.stdout, fmt.Sprintf("event %d, thread", calls[50].Position), "double free of 0x", "free_again",
		fmt.Sprint("freed at event ", calls[49].Position), fmt.Sprint("allocated at event ", calls[48].Position), "1 fault")
}

func TestEveryCommandReadsEveryFormat(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob(testkit.Path("testdata/traces/*.txt"))
	for _, path := range paths {
		for _, words := range [][]string{{"check"}, {"report"}, {"dump"}, {"replay", "--runs=1"}, {"pprof", "-o-"}, {"convert", "-o-"}} {
			command := prepare(t, append([]string{heaptape, words[0], "-"}, words[1:]...)...)
			command.Stdin = strings.NewReader(contents(t, path))
			o := finish(t, command)
			if o.status != 0 || words[0] == "check" && !strings.HasSuffix(o.stdout, "\nok\n") {
				t.Errorf("%v on %s: %+v", words, path, o)
			}
			if !strings.HasSuffix(path, "v1.txt") {
				testkit.Contains(t, o.stdout+o.stderr, "trace has no")
			}
		}
	}
}

// The figures are in portable.c. heaptrack has each realloc as a free and a malloc, and adds one
// block of its own C++ library's.
func TestOneProgramUnderEveryTracer(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	testkit.Need(t, "valgrind", "heaptrack")
	program, out := testkit.Compile(t, "portable.c"), t.TempDir()
	testkit.Run(t, "env", "LD_PRELOAD="+testkit.Library(t, "libc_malloc_debug.so.0"), "MALLOC_TRACE="+out+"/mtrace", program)
	testkit.Run(t, "valgrind", "--trace-malloc=yes", "--log-file="+out+"/valgrind", program)
	testkit.Run(t, "heaptrack", "-o", out+"/usual", program)
	testkit.Run(t, "heaptrack", "--raw", "-o", out+"/unusual", program)
	for _, path := range []string{record(t, program).path, out + "/mtrace", out + "/valgrind"} {
		s := reportOn(t, path).Summary
		testkit.Equal(t, path, []uint64{s.Allocs, s.Reallocs, s.Frees, s.PeakBytes, s.LeakedBytes}, []int{23, 5, 22, 133_200, 5000})
	}
	theirs, _ := filepath.Glob(out + "/*usual.*")
	for _, path := range theirs {
		var calls, peak, leaked uint64
		for _, site := range reportOn(t, path, "--top=100").Sites.Count {
			if site.Stack[0].Module == program {
				calls, peak, leaked = calls+site.Allocs, peak+site.PeakBytes, leaked+site.LeakedBytes
			}
		}
		testkit.Equal(t, path, []any{len(theirs), calls, peak, leaked}, []int{2, 23 + 5, 133_200, 5000})
	}
}

func TestAgreesWithHeaptrackPrint(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	testkit.Need(t, "heaptrack", "heaptrack_print", "perl")
	out := t.TempDir()
	command, _ := workload.Command("perl", out, 2)
	testkit.Run(t, append([]string{"heaptrack", "-o", out + "/perl"}, command...)...)
	paths, _ := filepath.Glob(out + "/perl.*")
	s := reportOn(t, paths[0]).Summary
	inTheirUnits := func(n uint64) string {
		if n < 1e6 {
			return fmt.Sprintf("%.2fK", float64(n)/1e3)
		}
		return fmt.Sprintf("%.2fM", float64(n)/1e6)
	}
	testkit.Contains(t, testkit.Run(t, "heaptrack_print", "--disable-builtin-suppressions", "-p0", "-a0", "-T0", paths[0]),
		fmt.Sprintf("calls to allocation functions: %d ", s.Allocs), "peak heap memory consumption: "+inTheirUnits(s.PeakBytes),
		"total memory leaked: "+inTheirUnits(s.LeakedBytes))
}

func TestDesignsVerifyOnRealThreads(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	for _, words := range [][]string{{testkit.Compile(t, "loader.cc")}, {testkit.Compile(t, "handover.c")}, {testkit.Compile(t, "threads.c"), "20", "20", "50"}} {
		t.Run(filepath.Base(words[0]), func(t *testing.T) {
			t.Parallel()
			path := record(t, append([]string{"--max-size=60K"}, words...)...).path
			result := decode[replay.Result](t, "replay", path, "--verify", "--allocator", "smalloc,kingsley,pageslab,magazine,buddy")
			for _, a := range result.Allocators {
				if a.Error != "" || !a.Verified.OK || result.Threads < 3 || a.Breakdown.RequestedBytes != reportOn(t, path).Summary.PeakBytes || len(a.Counters) == 0 {
					t.Errorf("%+v", a)
				}
			}
		})
	}
}

// At the peak, two blocks of 100 bytes are live, and one of 20 has been freed.
func TestBreakdownAtThePeak(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", "heaptape-text 1\nmalloc size=20 addr=1\nfree addr=1\nmalloc size=100 addr=1\nmalloc size=100 addr=2\nfree addr=1\nend\n")
	page := uint64(os.Getpagesize())
	for name, want := range map[string][3]uint64{
		"smalloc": {2 * 28, 32 * 32 * 8, 32}, "kingsley": {2 * 10, 2 * 18, 2*page - 2*128}, "pageslab": {2 * 20, 4096 + 2*8, 2*4096 - 2*128},
		"buddy": {2 * 12, 1024*24 + 2*64, 2<<20 - 2*112 - 2*64},
	} {
		b := decode[replay.Result](t, "replay", path, "--runs=1", "--allocator", name).Allocators[0].Breakdown
		testkit.Equal(t, name, *b, replay.Breakdown{RequestedBytes: 200, RoundingBytes: want[0], MetadataBytes: want[1], FreeHeldBytes: want[2]})
	}
	testkit.Contains(t, succeed(t, "replay", path, "--runs=1", "--allocator", "magazine"), "magazine 200 B 24 B", "do not show the originals' speed")
}
