package timing

import (
	"io"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

func replayOn(t *testing.T, file io.ReadSeeker, options Options, names ...string) []Timing {
	t.Helper()
	for _, name := range names {
		options.Allocators = append(options.Allocators, Allocator{Name: name})
	}
	result, err := Run(file, options, testDesigns())
	if err != nil {
		t.Fatal(err)
	}
	return result.Allocators
}

func sound(t *testing.T, timings []Timing, calls int) {
	t.Helper()
	for _, a := range timings {
		if a.Error != "" || a.Verified.FaultCount != 0 || a.Ops != uint64(calls) || a.Failed != 0 || a.NsPerOp <= 0 {
			t.Errorf("%+v\n%+v", a, a.Verified)
		}
	}
}

// Most of these calls wait for another thread's block, and the trace spans several batches.
func TestThreadsVerifyOnBothRunners(t *testing.T) {
	for threads, calls := range map[int]int{1: 20_000 * testkit.Effort, 5: 20_000 * testkit.Effort, 100 * testkit.Effort: 3_000 * testkit.Effort} {
		file := testkit.Encode(t, testkit.RandomCalls(1, calls, threads, 11))
		sound(t, replayOn(t, file, Options{Verify: true}, "smalloc", "glibc"), calls)
	}
}

func TestPeersVerify(t *testing.T) {
	for _, name := range []string{"libjemalloc.so.2", "libmimalloc.so.2", "libtcmalloc_minimal.so.4"} {
		testkit.Library(t, name)
	}
	file := testkit.Encode(t, testkit.RandomCalls(2, 2_000*testkit.Effort, 4, 15))
	timings := replayOn(t, file, Options{Verify: true}, "jemalloc", "mimalloc", "tcmalloc")
	sound(t, timings, 2_000*testkit.Effort)
	for _, a := range timings {
		testkit.Contains(t, a.Library, "/lib"+a.Name)
	}
}

func TestShortThreadsComeAndGo(t *testing.T) {
	const threads = (protocol.MaxWorkers + 100) / 10 * testkit.Effort // several batches start them
	var events []trace.Event
	for thread := range trace.ThreadID(threads) {
		events = append(events, trace.Event{Kind: trace.Free, Thread: thread + 1, Addr: 8 * uint64(thread)},
			trace.Event{Kind: trace.Malloc, Thread: thread + 1, Addr: 8 * uint64(thread+1), Size: 8},
			trace.Event{Kind: trace.ThreadEnd, Thread: thread + 1})
	}
	sound(t, replayOn(t, testkit.Encode(t, events), Options{Verify: true}, "smalloc", "glibc"), 2*threads-1)
}

func TestCallsReachTheNamedLibrary(t *testing.T) {
	const calls = `malloc size=701 addr=1
		calloc size=702 addr=2
		malloc size=10 addr=3
		realloc old=3 size=703 addr=3
		memalign size=704 align=64 addr=4
		malloc size=10 addr=5
		realloc old=5 size=20 addr=5`
	library := func(flag string) string { return testkit.Compile(t, "tagged_malloc.c", "-shared", "-fPIC", flag) }
	got := replayOn(t, testkit.Text(calls), Options{Verify: true}, library("-DALIGNED"), library("-DPLAIN"), "/no/such.so",
		testkit.Compile(t, "plugin.c", "-shared", "-fPIC"),
		testkit.Compile(t, "tagged_malloc.c", "-shared", "-fPIC", "-DALIGNED", "-DCRASH"), "glibc")
	testkit.Equal(t, "refusals, and the library's own flaw",
		[]any{got[0].Failed, got[0].Verified.Faults[0].Kind}, []any{4, "contents-lost"})
	for i, want := range []string{
		"exports no posix_memalign", "there is no file /no/such.so", "exports no malloc", "crashed (signal: aborted",
	} {
		testkit.Contains(t, got[i+1].Error, want)
	}
	testkit.Equal(t, "the row after a crash", []any{got[5].Error, got[5].Ops}, []any{"", 7})
}

func TestMissingLibraryNamesItsPackage(t *testing.T) {
	_, err := findLibrary("jemalloc", knownLibrary{"libabsent.so*", libraries["jemalloc"].debian})
	testkit.Contains(t, err.Error(), "apt-get install libjemalloc2")
}

// Four threads take turns to hold 64 MiB. Left to drift, they would hold it at once.
func TestPeakStaysTheRecordedOne(t *testing.T) {
	var events []trace.Event
	for turn := range 4 + testkit.Effort {
		for _, kind := range []trace.Kind{trace.Malloc, trace.Free} {
			for i := range uint64(64) {
				events = append(events, trace.Event{Kind: kind, Thread: trace.ThreadID(1 + turn%4), Addr: (i + 1) << 20, Size: 1 << 20})
			}
		}
	}
	for touch, want := range map[string]int64{"pages": 64, "all": 64, "first": 0, "none": 0} {
		a := replayOn(t, testkit.Encode(t, events), Options{Touch: touch, Serial: true}, "smalloc")[0]
		if off := int64(a.PeakRSSBytes>>20) - want; max(off, -off) > 3 && !testkit.HugePagesAlways() {
			t.Errorf("touching %s: %d bytes resident", touch, a.PeakRSSBytes)
		}
	}
	t.Setenv("MALLOC_MMAP_THRESHOLD_", "65536") // so that glibc gives each block back at once
	a := replayOn(t, testkit.Encode(t, events), Options{Runs: min(testkit.Effort, 3)}, "glibc")[0]
	if a.PeakRSSBytes < 61<<20 || a.PeakRSSBytes > 68<<20 {
		t.Errorf("%d bytes resident", a.PeakRSSBytes)
	}
}

func TestRecordedPaceKeepsTheGaps(t *testing.T) {
	const calls = "malloc time=5000000 size=8 addr=1\nfree time=5400000 thread=2 addr=1"
	for _, a := range replayOn(t, testkit.Text(calls), Options{Speed: 2}, "smalloc", "glibc") {
		// The gap is 200 ms, but the clock starts only when the first worker has woken.
		if a.WallNs < 150e6 || a.Late.Count != 2 || a.Latency["free"].Count != 1 {
			t.Errorf("%+v", a)
		}
	}
	_, err := Run(strings.NewReader("a 0x1000\n"), Options{Speed: 1}, testDesigns())
	testkit.Contains(t, err.Error(), "no recorded pace")
}

func TestLatenciesByKind(t *testing.T) {
	const calls = "malloc size=8 addr=1\ncalloc size=8 addr=2\nrealloc old=1 size=99 addr=1\nfree addr=1\nfree addr=2"
	a := replayOn(t, testkit.Text(calls), Options{Latency: true})[0]
	for call, want := range map[string]uint64{"malloc": 1, "calloc": 1, "realloc": 1, "free": 2} {
		if l := a.Latency[call]; l.Count != want || l.P50 > l.P99 || l.P99 > l.Max || l.Max <= 0 {
			t.Errorf("%s: %+v", call, l)
		}
	}
}

func TestFailoversAreCounted(t *testing.T) {
	var events []trace.Event
	for i := range uint64(7*32 + 1) { // a slab holds 7 of these
		events = append(events, trace.Event{Kind: trace.Malloc, Addr: (i + 1) << 31, Size: 1 << 31})
	}
	a := replayOn(t, testkit.Encode(t, events), Options{Touch: "first"})[0]
	testkit.Equal(t, "error", a.Error, "")
	testkit.Equal(t, "failovers, refusals", []uint64{a.Counters["failovers"], a.Failed}, []int{31, 1})
	_, err := Run(testkit.Text("malloc size=0x10000000000000 addr=1"), Options{}, testDesigns())
	testkit.Contains(t, err.Error(), "would not fit in memory")
}

func TestDifferencesInsideTheNoiseAreTies(t *testing.T) {
	timing := func(low, middle, high, harness float64) Timing {
		return Timing{Runs: 5, NsPerOpMin: low, NsPerOp: middle, NsPerOpMax: high, HarnessNsPerOp: harness}
	}
	for want, timings := range map[string][]Timing{
		"fastest slower": {timing(9, 10, 11, 1), timing(12, 13, 14, 1)},
		"tie tie slower": {timing(9, 10, 13, 1), timing(12, 13, 14, 1), timing(20, 20, 20, 1)},
		"tie tie":        {timing(10, 10, 10, 1), timing(12.1, 12.1, 12.1, 3)},
	} {
		judge(timings)
		var got []string
		for _, a := range timings {
			got = append(got, a.Verdict)
		}
		testkit.Equal(t, "verdicts", strings.Join(got, " "), want)
	}
}

func TestFiguresAreMediansNetOfTheRunner(t *testing.T) {
	c := &contender{
		runs:     []measurement{{elapsed: 900, rss: 70, faults: 1}, {elapsed: 100, rss: 500, faults: 1}, {elapsed: 200, rss: 80, faults: 1}},
		baseline: &contender{runs: []measurement{{elapsed: 50, rss: 30, faults: 2}}},
	}
	c.summarise(10, false)
	testkit.Equal(t, "times", []float64{c.NsPerOpMin, c.NsPerOp, c.NsPerOpMax, c.HarnessNsPerOp}, []int{10, 20, 90, 5})
	testkit.Equal(t, "memory and faults", []uint64{c.PeakRSSBytes, c.PageFaults}, []int{50, 0})
}
