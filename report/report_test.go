package report

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/internal/testkit"
)

func build(t *testing.T, file io.ReadSeeker, options Options) *Report {
	t.Helper()
	r, err := Build(file, options)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// named defines stacks 1, 2, ... of one frame each.
func named(functions ...string) (text string) {
	for i, name := range functions {
		text += fmt.Sprintf("location %[1]d address=%[1]d\nstack %[1]d location=%[1]d\nsymbol %[1]d start=%[1]d size=1 name=%[2]q\n", i+1, name)
	}
	return text
}

// liveGrowers repeats realloc(malloc(64), 3000) and keeps each block.
func liveGrowers(t *testing.T, count uint64) io.ReadSeeker {
	var events []trace.Event
	for i := range count {
		events = append(events, trace.Event{Kind: trace.Malloc, Time: int64(i), Size: 64, Addr: 64},
			trace.Event{Kind: trace.Realloc, Time: int64(i), Old: 64, Size: 3000, Addr: (i + 1) << 12})
	}
	return testkit.Encode(t, events)
}

// The figures were measured on the Rust allocator.
func TestGrowersExhaustTheLargeClasses(t *testing.T) {
	r := build(t, liveGrowers(t, 261_568+10), Options{})
	e := r.Exhaustion
	testkit.Equal(t, "first spill, first refusal", []uint64{e.FirstClassOverflow.Position / 2, e.FirstFailure.Position / 2}, []int{131_041, 261_569})
	testkit.Equal(t, "counts", []uint64{e.ClassOverflows, e.Failed, r.Growers.Promotions, r.Growers.UnpaidPromotions}, []int{261_568 - 131_040, 10, 261_568, 261_568})
	testkit.Equal(t, "first slab overflow", e.FirstSlabOverflow.Position/2, 4096)
	testkit.Equal(t, "resident and page tables, in tenths of a GiB", []uint64{(r.Summary.ResidentBytes*10 + 1<<29) >> 30, (r.Summary.PageTableBytes*10 + 1<<29) >> 30}, []int{10, 10})
	testkit.Contains(t, r.Findings[0], "refuse 10 requests", "4 MiB and up")

	e = build(t, liveGrowers(t, 1000), Options{}).Exhaustion
	testkit.Equal(t, "headroom", []Headroom{*e.SlabHeadroom, *e.ClassHeadroom, *e.FailureHeadroom}, []Headroom{{4, 22}, {131, 22}, {261, 22}})
}

func TestPeakIsOneMoment(t *testing.T) {
	r := build(t, testkit.Text(named("first", "second", "grower")+`
		malloc stack=1 size=700 addr=0x10
		free addr=0x10
		malloc stack=2 size=500 addr=0x10
		malloc stack=3 size=100 addr=0x1000
		realloc stack=3 old=0x1000 size=400 addr=0x2000 time=9
		free addr=0x10
		malloc stack=1 size=450 addr=0x10`), Options{})
	testkit.Equal(t, "peak", []any{r.Summary.PeakBytes, r.Summary.PeakTime, r.Summary.PeakBlocks}, []int{900, 9, 2})
	testkit.Equal(t, "sites", []any{len(r.Sites.Peak), r.Sites.Peak[0].Function, r.Sites.Peak[0].PeakBytes, r.Sites.Peak[1].PeakBytes}, []any{2, "second", 500, 400})
	testkit.Equal(t, "short-lived", r.Summary.ShortLivedBlocks, 1)
}

func TestGrowerFigures(t *testing.T) {
	r := build(t, testkit.Text(named("append")+`
		malloc size=100 addr=1
		realloc stack=1 old=1 addr=1 size=120
		realloc stack=1 old=1 addr=1 size=2048
		realloc stack=1 old=1 addr=1 size=2049
		realloc stack=1 old=1 addr=1 size=4096
		realloc stack=1 old=1 addr=1 size=5000
		realloc stack=1 old=1 addr=1 size=10
		realloc stack=1 old=1 addr=1 size=6000
		realloc stack=1 old=1 addr=1 size=5000000
		malloc size=8 addr=2
		realloc old=2 addr=2 size=3000
		free addr=2`), Options{})
	g := r.Growers
	testkit.Equal(t, "in place, moved, promotions, hits, unpaid", []uint64{g.InPlace, g.Moved, g.Promotions, g.Hits, g.UnpaidPromotions}, []int{5, 4, 2, 1, 1})
	testkit.Equal(t, "copied", []uint64{g.BytesCopied, g.BytesCopiedRuleOff, g.BytesCopiedWholeSlots},
		[]int{120 + 2048 + 6000 + 8, 120 + 2048 + 4096 + 6000 + 8, 128 + 2048 + 4<<20 + 8})
	testkit.Equal(t, "final sizes", g.FinalSizes, []FinalSize{{4096, 1}, {8 << 20, 1}})
	testkit.Equal(t, "chains", g.Chains, []Chain{{[]uint64{8, 4096}, 1, noStack}, {[]uint64{16, 128, 2048, 4096, 8192, 8 << 20}, 1, "append"}})
}

func TestClassPressure(t *testing.T) {
	r := build(t, testkit.Text(named("wasteful")+`
		malloc thread=1 size=0 addr=1
		malloc thread=2 size=4097 addr=2 stack=1
		malloc thread=1 size=8192 addr=3
		memalign thread=1 size=8 align=8192 addr=4
		free thread=1 addr=2
		malloc size=3000000000 addr=5
		realloc old=5 size=4000000000 addr=5
		free addr=5`), Options{})
	c := r.Classes[0]
	testkit.Equal(t, "the only class", []any{len(r.Classes), c.Class, c.Allocs, c.PeakSlots, c.FinalSlots, c.Capacity, c.FullestSlab, c.CrossThreadFrees, c.WasteBytes},
		[]int{1, 13, 3, 3, 2, 32 * (1<<21 - 1), 1, 1, 4095 + 8184})
	testkit.Equal(t, "a refused block counts once", r.Exhaustion.Failed, 1)
	testkit.Equal(t, "worst fit", []any{r.Sites.Waste[1].Function, r.Sites.Waste[1].WorstFitBytes, r.Sites.Waste[1].WorstFitSlotBytes}, []any{"wasteful", 4097, 8192})
}

func TestReallocOverlappedByAnotherThread(t *testing.T) {
	r := build(t, testkit.Text(`
		malloc thread=1 size=10 addr=0xa0
		resizing thread=1 addr=0xa0
		malloc thread=2 size=20 addr=0xa0
		realloc thread=1 old=0xa0 size=40 addr=0xb0
		free thread=2 addr=0xa0`), Options{})
	testkit.Equal(t, "peak, leak, warnings", []any{r.Summary.PeakBytes, r.Summary.LeakedBytes, r.Warnings}, []any{60, 40, []string{}})
}

func TestRuleOffFiguresEqualAReplayWithItOff(t *testing.T) {
	for seed := range uint64(20) {
		events := testkit.RandomCalls(seed, 3000, 40, 24)
		on, off := build(t, testkit.Encode(t, events), Options{}), build(t, testkit.Encode(t, events), Options{Smalloc: core.Config{Grower: &core.Grower{}}})
		testkit.Equal(t, "copied, moved", []uint64{on.Growers.BytesCopiedRuleOff, on.Growers.Moved + on.Growers.Hits}, []uint64{off.Growers.BytesCopied, off.Growers.Moved})

		sizes, live, peak, highest := map[uint64]uint64{}, uint64(0), uint64(0), uint64(0)
		for _, e := range events {
			if e.Kind == trace.Free {
				e.Old, e.Addr = e.Addr, 0
			}
			live, sizes[e.Addr] = live+e.Size-sizes[e.Old], e.Size
			peak = max(peak, live)
		}
		for _, moment := range on.Timeline {
			highest = max(highest, moment.HeapBytes)
		}
		testkit.Equal(t, "peak, its mark on the timeline, leak", []uint64{on.Summary.PeakBytes, highest, on.Summary.LeakedBytes}, []uint64{peak, peak, live})
	}
}

func TestWasteCountsOnceForEachClass(t *testing.T) {
	s := build(t, testkit.Text(`
		malloc size=65 addr=1
		realloc old=1 addr=1 size=66
		realloc old=1 addr=1 size=100
		realloc old=1 addr=1 size=200`), Options{}).Summary
	testkit.Equal(t, "in all, at the peak", []uint64{s.WasteBytes, s.PeakWasteBytes}, []int{63 + 56, 56})
}

func TestAnAnalysisThatIsNotAskedForIsNotRun(t *testing.T) {
	file := testkit.Encode(t, testkit.RandomCalls(1, 2000, 3, 16))
	whole, bare := build(t, file, Options{}), build(t, file, Options{Analyses: []string{}})
	testkit.Equal(t, "the heap's figures", []any{bare.Summary.PeakBytes, len(bare.Timeline)}, []any{whole.Summary.PeakBytes, len(whole.Timeline)})
	testkit.Equal(t, "smalloc's", []any{len(bare.Classes), bare.Growers.Moved, bare.Summary.ResidentBytes, len(whole.Classes) > 0}, []any{0, 0, 0, true})
	_, err := Build(file, Options{Analyses: []string{"smaloc"}})
	testkit.Contains(t, fmt.Sprint(err), `no analysis is called "smaloc"`)
}

// Each of 1,000 threads grows a block past the threshold, and frees it.
func TestFoldingEndedThreadsLosesNothing(t *testing.T) {
	var text strings.Builder
	for thread := 1; thread <= 1000; thread++ {
		fmt.Fprintf(&text, "thread %[1]d process=1 tid=%[1]d name=\"worker\"\nmalloc thread=%[1]d stack=1 size=100 addr=1\n"+
			"realloc thread=%[1]d stack=1 old=1 size=3000 addr=1\nfree thread=%[1]d addr=1\nthread-end thread=%[1]d\n", thread)
	}
	for range 3 * 8192 { // folding happens between batches
		text.WriteString("malloc thread=1 size=1 addr=1\nfree thread=1 addr=1\n")
	}
	r := build(t, testkit.Text("process 1\n"+named("serve")+text.String()), Options{})
	u := r.Growers.Sites[0].Usage
	testkit.Equal(t, "figures", []uint64{u.Allocs, u.Promotions, u.BytesCopied, u.WasteBytes, u.WorstFitBytes}, []int{1000, 1000, 100_000, 1000 * (28 + 1096), 3000})

	var encoded bytes.Buffer
	r.WriteProfile(&encoded, "")
	p, _ := profile.Parse(&encoded)
	promoted := map[bool]int64{}
	for _, sample := range p.Sample {
		if sample.Label["thread"][0] == "worker" {
			promoted[slices.Max(append(sample.NumLabel["tid"], 0)) > 0] += sample.Value[6] / 100
		}
	}
	testkit.Equal(t, "promotions, by whether they have a tid", promoted, map[bool]int64{false: 1000 - 256, true: 256})
}

func TestAnExplorationKeepsItsTotalsWhenItDropsStacks(t *testing.T) {
	text := named("main", "a", "b", "c")
	for i := 5; i <= 40; i++ { // three sites, each with twelve callers
		text += fmt.Sprintf("location %[1]d address=%[1]d\nstack %[2]d caller=1 location=%[1]d\nstack %[3]d caller=%[2]d location=%[4]d\n", i, 2*i-5, 2*i-4, 2+i%3)
		text += fmt.Sprintf("malloc stack=%d size=100 addr=%d time=%d\n", 2*i-4, i, 1000*i)
	}
	r := build(t, testkit.Text(text+"free addr=6 time=56000"), Options{explore: true})
	for most, sites := range map[int]int{1000: 3, 12: 3, 4: 2} {
		e := explored.Of(r, most)
		var end, peak, changed, freedInTenths uint64
		for _, stack := range e.Stacks {
			end, peak = end+stack.Values[slices.Index(e.Measures, "inuse_space")], peak+stack.Values[slices.Index(e.Measures, "peak_space")]
			for change := range slices.Chunk(stack.Changes, 4) {
				changed += uint64(change[1])
			}
		}
		for _, site := range e.Sites {
			freedInTenths += site.Lifetimes[4] // from 10 to 100 ms
		}
		testkit.Equal(t, fmt.Sprint("with ", most), []any{end, peak, changed, freedInTenths, len(e.Sites)}, []any{3500, 3600, 3500, 1, sites})
	}
}

// At an interval of 4,096, a block of 1,500 bytes stands for 1/(1 - exp(-1500/4096)) = 3.261.
func TestSampledCountsKeepTheirFractionsAcrossThreads(t *testing.T) {
	text := "heaptape-text 2\norigin format=\"heaptape\" sample-interval=4096\nprocess 1 pid=1\n" + named("site")
	for thread := 1; thread <= 100; thread++ {
		text += fmt.Sprintf("thread %[1]d process=1\nmalloc thread=%[1]d stack=1 size=1500 addr=%[2]d\n", thread, thread<<12)
	}
	site := build(t, strings.NewReader(text+"end\n"), Options{}).Sites.Count[0]
	testkit.Equal(t, "calls, and live blocks", []uint64{site.Allocs, site.LeakedBlocks}, []int{326, 326})
}
