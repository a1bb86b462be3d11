package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

func TestTheReplayIsToldWhatTheAllocatorWas(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "resident.c")
	for _, c := range []struct {
		name, how, variable, allocator string
		final                          float64
	}{
		{"nothing", "free", "X=1", "glibc", 64},
		{"malloc_trim", "trim", "X=1", "glibc", 0},
		{"mallopt", "mallopt", "X=1", "glibc", 0},
		{"a variable", "free", "MALLOC_MMAP_THRESHOLD_=2048", "glibc:mmap_threshold=2048", 0},
		{"tunables", "free", "GLIBC_TUNABLES=glibc.malloc.arena_max=1:glibc.malloc.mmap_threshold=2048", "glibc:arena_max=1:mmap_threshold=2048", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			path := record(t, "env", "MALLOC_SECRET=hidden", c.variable, program, c.how).path
			r := replayOf(t, path, "--runs=1", "--allocator", c.allocator)
			testkit.Equal(t, "the allocator", r.Calibration.Allocator, c.allocator)
			nearMiB(t, "final RSS", r.Allocators[0].FinalRSSBytes, c.final)
			testkit.Equal(t, "mentions of the other variable, with env's own arguments", strings.Count(succeed(t, "dump", path), "hidden"), 1)
		})
	}
}

func TestATraceCannotGiveTheAllocatorAnySetting(t *testing.T) {
	t.Parallel()
	testkit.Library(t, "libjemalloc.so.2")
	path := write(t, "x.txt", `heaptape-text 1
process 1
thread 1 process=1
footprint 1 process=1 allocator="jemalloc" samples=9 setting="prof=true" setting="narenas=1,prof:true" setting="narenas=3"
malloc size=8 addr=1
end
`)
	testkit.Equal(t, "settings", replayOf(t, path).Calibration.Allocator, "jemalloc:narenas=3")
}

func TestArenasFollowTheRecordingMachine(t *testing.T) {
	t.Parallel()
	text := &strings.Builder{}
	text.WriteString("heaptape-text 1\nprocess 1 pid=5\nthread 1 process=1 tid=5\nfootprint 1 process=1 cpus=%d\nmalloc size=8 addr=1\n")
	for thread := 2; thread < 2+40; thread++ { // each leaves 2 MiB in its arena
		for i := 1; i <= 256; i++ {
			fmt.Fprintf(text, "malloc time=%d thread=%d size=8192 addr=%d\n", 10000*thread, thread, thread<<20+i)
		}
		for i := 1; i < 256; i++ {
			fmt.Fprintf(text, "free time=%d thread=%d addr=%d\n", 10000*thread, thread, thread<<20+i)
		}
	}
	nearMiB(t, "with 64 cores", replayOf(t, write(t, "x.txt", fmt.Sprintf(text.String(), 64)), "--allocator=glibc").Allocators[0].PeakRSSBytes, 80)
}

func TestMeanRSSFollowsTheRecordedTime(t *testing.T) {
	t.Parallel()
	// The block is live for three seconds of four, which hold no call.
	path := write(t, "x.txt", "heaptape-text 1\nprocess 1 end=4000000\nthread 1 process=1\nmalloc size=67108864 addr=1\nfree time=3000000 addr=1\nend\n")
	nearMiB(t, "mean", replayOf(t, path, "--allocator=glibc").Allocators[0].MeanRSSBytes, 48)
}

func TestASweepRecommendsOnlyWhatPays(t *testing.T) {
	t.Parallel()
	testkit.Slow(t)
	idle := strings.Replace(threadsInTurn(true), "pid=5", "pid=5 end=100000000", 1) // so that no allocator's speed matters
	r := replayOf(t, write(t, "x.txt", idle), "--sweep", "--runs=1")
	for _, a := range r.Allocators {
		if a.Name == r.Recommended.Name && a.PeakRSSBytes > r.Allocators[0].PeakRSSBytes/2 {
			t.Errorf("%s is recommended at %d bytes, although one arena takes a quarter of today's", a.Name, a.PeakRSSBytes)
		}
	}
	testkit.Equal(t, "today's, and a line to paste", []any{r.Allocators[0].Name, len(r.Recommended.Environment) > 0}, []any{"glibc", true})

	path := write(t, "x.txt", "heaptape-text 1\nprocess 1 end=100000000\nthread 1 process=1\nmalloc size=67108864 addr=1\nend\n")
	testkit.Contains(t, succeed(t, "replay", path, "--sweep", "--runs=1"), "Nothing is worth changing")
}

// Four sizes take 32 MiB each, in turn, and the smallest is used again and again.
func phases() string {
	text, now := &strings.Builder{}, 0
	text.WriteString("heaptape-text 1\n")
	for _, size := range []int{1 << 20, 256 << 10, 128 << 10, 64 << 10, 16 << 10} {
		count, rounds := 32<<20/size, 1
		if size == 16<<10 {
			count, rounds = 8, 10000
		}
		for range rounds {
			for _, call := range []string{fmt.Sprint("malloc size=", size), "free"} {
				now += 500000 / rounds
				for i := range count {
					fmt.Fprintf(text, "%s time=%d addr=%d\n", call, now, i+1)
				}
			}
		}
	}
	return text.String() + "end\n"
}

func TestReleasingPagesPaysWhereTheTunerSays(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", phases())
	release := decode[report.Tuning](t, "tune", path).Release
	testkit.Equal(t, "the size", release.FromBytes, 64<<10)
	never, best, smallest := release.Sizes[0], release.Sizes[4], release.Sizes[5]
	// Each slot keeps its first page.
	const small, firstPages = 8 * 16 << 10, (32 + 128 + 256) * 4096
	testkit.Equal(t, "never", []uint64{never.PeakBytes, never.Calls}, []int{128<<20 + small, 0})
	testkit.Equal(t, "from 64 KiB", []uint64{best.PeakBytes, best.FinalBytes, best.Calls, best.Refaults}, []int{32<<20 + firstPages, firstPages + 512*4096 + small, 928, 0})
	testkit.Equal(t, "from 16 KiB", smallest.Refaults, 9999*8*3)
	r := replayOf(t, path, "--allocator=smalloc,smalloc:release_from=64KiB")
	nearMiB(t, "the real heap", r.Allocators[0].PeakRSSBytes, 128)
	nearMiB(t, "releasing", r.Allocators[1].PeakRSSBytes, 33.6)
	nearMiB(t, "at the end", r.Allocators[1].FinalRSSBytes, 3.7)
	for setting, said := range map[string]string{"release_from=4KiB": "from 8 KiB", "release_from=3": "power of two", "arenas=2": "has no setting"} {
		testkit.Contains(t, run(t, heaptape, "replay", path, "--allocator=smalloc:"+setting).stderr, said)
	}
}

func TestTheHugePageFigureIsTheRealHeaps(t *testing.T) {
	t.Parallel()
	if mode, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled"); err != nil || !strings.Contains(string(mode), "[madvise]") {
		t.Skip("transparent huge pages are not on request here")
	}
	text := "heaptape-text 1\n"
	for i := 1; i <= 20; i++ { // each grower touches one huge page of its slot
		text += fmt.Sprintf("malloc size=100 addr=%d\nrealloc old=%[1]d size=5000 addr=%[1]d\n", i)
	}
	path := write(t, "x.txt", text+"end\n")
	testkit.Equal(t, "computed", decode[report.Tuning](t, "tune", path, "--runs=0").Current.HugePageBytes, 42<<20)
	got := replayOf(t, path, "--allocator=smalloc:huge_pages=1").Allocators[0]
	if got.PeakRSSBytes < 37<<20 && got.PageFaults > 100 {
		t.Skip("the kernel had no huge pages to give")
	}
	nearMiB(t, "measured", got.PeakRSSBytes, 42)
}

func TestAnAllocatorsTimersFollowTheRecordedTime(t *testing.T) {
	t.Parallel()
	testkit.Library(t, "libjemalloc.so.2")
	// It frees 64 MiB, and goes on making calls. jemalloc gives pages back over ten seconds.
	for seconds, want := range map[int]bool{0: true, 60: false} {
		text := &strings.Builder{}
		text.WriteString("heaptape-text 1\n")
		for _, call := range []string{"malloc size=1048576", "free"} {
			for i := range 64 {
				fmt.Fprintf(text, "%s addr=%d\n", call, i+1)
			}
		}
		for i := range 100000 {
			fmt.Fprintf(text, "malloc time=%d size=65536 addr=1\nfree time=%[1]d addr=1\n", 10*seconds*i+1)
		}
		r := replayOf(t, write(t, "x.txt", text.String()+"end\n"), "--allocator=jemalloc", "--runs=1")
		testkit.Equal(t, fmt.Sprint("it keeps much after ", seconds, " s"), r.Allocators[0].FinalRSSBytes > 16<<20, want)
	}
}
