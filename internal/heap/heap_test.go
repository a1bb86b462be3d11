package heap

import (
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/testkit"
)

func opsOf(t *testing.T, file io.ReadSeeker) (all []blocks.Op) {
	t.Helper()
	source, err := blocks.Open(file, blocks.Selection{})
	if err == nil {
		_, err = source.Each(func(ops []blocks.Op) error { all = append(all, ops...); return nil })
	}
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func snapshotOf(ops []blocks.Op) *Snapshot {
	var s Stats
	s.Add(ops)
	return s.Snapshot()
}

// byStack gives what each stack holds now and held at the peak, in bytes.
func byStack(s *Snapshot) (live, atPeak [5]uint64) {
	for _, c := range s.Cells {
		live[c.Stack] += c.Live.Bytes
		atPeak[c.Stack] += c.AtPeak.Bytes
	}
	return live, atPeak
}

// Threads come and go throughout, so most cells are folded, many with blocks still live.
func TestEveryMomentAgreesWithBruteForce(t *testing.T) {
	for seed := range uint64(5) {
		random, ops := rand.New(rand.NewPCG(seed, 1)), opsOf(t, testkit.Encode(t, testkit.RandomCalls(seed, 6000, 1, 12)))
		var (
			s            Stats
			owners       = map[blocks.ID]trace.StackID{}
			live, atPeak [5]uint64
			total, peak  uint64
			allocs       Count
		)
		for i, op := range ops {
			op.Thread, op.Stack = trace.ThreadID(1+i/5), trace.StackID(random.IntN(len(live)))
			live[owners[op.Block]] -= op.OldSize
			live[op.Stack] += op.Size
			owners[op.Block], total = op.Stack, total+op.Size-op.OldSize
			if total > peak {
				peak, atPeak = total, live
			}
			if op.Kind == blocks.Alloc {
				allocs += One
			}
			s.Add([]blocks.Op{op})
			if i%5 == 4 {
				s.Add([]blocks.Op{{Kind: blocks.ThreadEnd, Thread: op.Thread, Time: op.Time}})
			}
			if i%97 == 0 {
				got := s.Snapshot()
				gotLive, gotAtPeak := byStack(got)
				testkit.Equal(t, "live, at the peak, totals", []any{gotLive, gotAtPeak, got.Live.Bytes, got.AtPeak.Bytes, got.Allocs, got.Threads},
					[]any{live, atPeak, total, peak, allocs, op.Thread})
			}
		}
	}
}

func TestEndedThreadsAreFoldedByName(t *testing.T) {
	var s Stats
	const threads = 10 * keptThreads
	for thread := trace.ThreadID(1); thread <= threads; thread++ {
		s.Add([]blocks.Op{
			{Kind: blocks.Alloc, Block: 1, Thread: thread, Size: 10}, {Kind: blocks.Free, Block: 1, Thread: thread, OldSize: 10},
			{Kind: blocks.ThreadEnd, Thread: thread, Size: uint64(1 + thread%2)},
		})
	}
	s.Add(nil)
	got := s.Snapshot()
	folded := slices.DeleteFunc(slices.Clone(got.Cells), func(c Cell) bool { return !c.Folded })
	testkit.Equal(t, "cells, and room for them", []any{len(got.Cells), len(s.cells) < keptThreads+10}, []any{keptThreads + 2, true})
	testkit.Equal(t, "one name's calls, all short-lived", []uint64{folded[0].Allocs.Whole(), got.ShortLived.Whole()}, []int{(threads - keptThreads) / 2, threads})
}

// A block of 100 bytes stands for 1/(1-1/e) = 1.582, one of 500 for 1.007, and one of 1,000 for 1.
func TestWeights(t *testing.T) {
	s := Stats{Interval: 100}
	s.Add(opsOf(t, testkit.Text(`
		origin format="heaptape" sample-interval=100
		malloc size=100 addr=2
		malloc size=100 addr=3
		malloc size=1000 addr=4
		free addr=4
		realloc old=2 size=500 addr=2
		realloc old=3 size=200 addr=1
		realloc old=1 size=1000 addr=5`)))
	got := s.Snapshot()
	testkit.Equal(t, "allocs, reallocs, frees, live, allocated", []uint64{got.Allocs.Whole(), got.Reallocs.Whole(), got.Frees.Whole(), got.Live.Bytes, got.AllocatedBytes},
		[]int{4, 2, 1, 503 + 1000, 158 + 158 + 1000 + 633 + 158})
}

func TestMerge(t *testing.T) {
	// Each holds its bytes from one time to another.
	process := func(thread trace.ThreadID, bytes uint64, from, to int64) *Snapshot {
		return snapshotOf([]blocks.Op{
			{Kind: blocks.Alloc, Block: 1, Thread: thread, Stack: 1, Size: bytes, Time: from},
			{Kind: blocks.Free, Block: 1, Thread: thread, OldSize: bytes, Time: to},
		})
	}
	// The three short ones fall in one span of the sum's timeline, but never ran together.
	sum := Merge(process(1, 1000, 0, 1e6), process(2, 10, 5000, 5100), process(3, 30, 5200, 5300), process(3, 31, 5400, 5500))
	highest := slices.MaxFunc(sum.Timeline.Moments, func(a, b Moment) int { return int(a.Heap) - int(b.Heap) })
	testkit.Equal(t, "allocs, peaks, cells, span, most at once", []any{sum.Allocs.Whole(), sum.AtPeak.Bytes, len(sum.Cells), sum.End - sum.Start, highest.Heap},
		[]any{4, 1071, 3, 1000000, 1031})
}

func TestTimelineKeepsPeaksAndLevels(t *testing.T) {
	got := snapshotOf(opsOf(t, testkit.Text(`
		malloc time=1000 size=5 addr=1
		rss time=2000 size=70
		malloc time=300000 size=100 addr=2
		free time=300001 addr=2
		free time=901000 addr=1`))).Timeline
	at := func(time int64) Moment { return got.Moments[(time-got.Start)/got.width] }
	testkit.Equal(t, "before, at and after the spike", []Moment{at(100000), at(300000), at(600000)}, []Moment{{5, 70}, {105, 70}, {5, 70}})
	testkit.Equal(t, "spans", []any{got.width, len(got.Moments)}, []int{2048, 900000/2048 + 1})
}
