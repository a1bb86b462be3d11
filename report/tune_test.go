package report

import (
	"io"
	"slices"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay"
)

func tuned(t *testing.T, options TuneOptions, files ...io.ReadSeeker) *Tuning {
	t.Helper()
	tuner, err := NewTuner(options)
	for _, file := range files {
		if err == nil {
			err = tuner.Add("", file)
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	return tuner.Result()
}

// Sizes up to 4 GiB fill the largest classes, so overflows and refusals are part of this.
func TestSweepEqualsAReplayUnderEachPolicy(t *testing.T) {
	var overflows, refusals uint64
	for seed, maxClass := range []int{14, 20, 26, 32, 32, 31} {
		events := testkit.RandomCalls(uint64(seed), 2000+1500*seed, 1+7*seed, maxClass)
		for i := range events { // make most of them huge
			if seed >= 4 && events[i].Size > 1<<4 && i%8 != 0 {
				events[i].Size = 1<<29 + uint64(i)*977_000_001%(9<<26)
			}
		}
		layout, file := core.Layout(seed%2), testkit.Encode(t, events)
		options := Options{Smalloc: core.Config{Layout: layout}}
		for i, p := range tuned(t, TuneOptions{Options: options, Ladders: [][]uint64{{4 << 10, 64 << 10, 4 << 20}, {1 << 20, 1 << 30}}}, file).Policies {
			if (i+seed)%10 >= testkit.Effort {
				continue
			}
			grower := p.grower()
			r := build(t, file, Options{Smalloc: core.Config{Layout: layout, Grower: &grower}})
			var peak uint64
			if i := slices.IndexFunc(r.Classes, func(c Class) bool { return c.SlotBytes == p.TargetBytes }); i >= 0 {
				peak = r.Classes[i].PeakSlots
			}
			g, e := r.Growers, r.Exhaustion
			got := []uint64{p.Moved, p.BytesCopied, p.Hits, p.Promotions, p.UnpaidPromotions, p.ClassOverflows, p.Failed, p.PeakTargetSlots, p.ResidentBytes, p.PageTableBytes}
			want := []uint64{g.Moved, g.BytesCopied, g.Hits, g.Promotions, g.UnpaidPromotions, e.ClassOverflows, e.Failed, peak, r.Summary.ResidentBytes, r.Summary.PageTableBytes}
			if p.FillsASlab || p.Failed > 0 {
				got, want = got[:8], want[:8]
			}
			overflows, refusals = overflows+p.ClassOverflows, refusals+p.Failed
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, %v:\n got %v\nwant %v", seed, grower, got, want)
			}
		}
	}
	if min(overflows, refusals) < 1000*testkit.Effort {
		t.Errorf("only %d overflows and %d refusals", overflows, refusals)
	}
}

func TestPredictedMemoryIsTheRealHeaps(t *testing.T) {
	testkit.Slow(t)
	if testkit.HugePagesAlways() {
		t.Skip("transparent huge pages are always on")
	}
	for _, file := range []io.ReadSeeker{testkit.Encode(t, testkit.RandomCalls(7, 60_000, 1, 17)), liveGrowers(t, 20_000)} {
		for _, p := range tuned(t, TuneOptions{}, file).Policies {
			if p.TargetBytes != 0 && (p.ThresholdBytes != 2048 || p.TargetBytes != 64<<10 && p.TargetBytes != 4<<20 && p.TargetBytes != 16<<20) {
				continue
			}
			grower := p.grower()
			result, err := replay.Run(file, replay.Options{Allocators: []replay.Allocator{{Name: "smalloc", Smalloc: core.Config{Grower: &grower}}}})
			if err != nil {
				t.Fatal(err)
			}
			real := result.Allocators[0]
			for _, pair := range [][2]uint64{{p.ResidentBytes, real.PeakRSSBytes}, {p.PageTableBytes, real.PageTableBytes}} {
				const noise = 32 << 10 // the Go runtime's page tables vary from run to run
				if off := max(pair[0], pair[1]) - min(pair[0], pair[1]); off > pair[1]/10+noise {
					t.Errorf("%v: predicted %d, and the real heap has %d", grower, pair[0], pair[1])
				}
			}
		}
	}
}

// doubling makes buffers that double from 64 bytes to the size, a few live at a time.
func doubling(t *testing.T, buffers, live int, final uint64) io.ReadSeeker {
	var events []trace.Event
	for i := range buffers {
		addr := uint64(i+1) << 32
		events = append(events, trace.Event{Kind: trace.Malloc, Addr: addr, Size: 64})
		for size := uint64(128); size <= final; size *= 2 {
			events = append(events, trace.Event{Kind: trace.Realloc, Old: addr, Addr: addr, Size: size})
		}
		if i >= live {
			events = append(events, trace.Event{Kind: trace.Free, Addr: uint64(i+1-live) << 32})
		}
	}
	return testkit.Encode(t, events)
}

func TestKnownBestAnswers(t *testing.T) {
	doubled := tuned(t, TuneOptions{}, doubling(t, 40, 3, 32<<20))
	testkit.Equal(t, "buffers that double to 32 MiB", doubled.Recommended.TargetBytes, 32<<20)
	testkit.Contains(t, doubled.Reason, "to 32 MiB", "instead of 1.09 GiB") // 40 × (4 + 8 + 16 MiB)

	many := tuned(t, TuneOptions{}, liveGrowers(t, 300_000))
	testkit.Equal(t, "300,000 live 3 KB growers", []uint64{many.Recommended.TargetBytes, many.Recommended.Failed, many.Current.Failed}, []int{0, 0, 300_000 - 261_568})

	none := tuned(t, TuneOptions{}, testkit.Text("malloc size=9000 addr=1"))
	testkit.Equal(t, "no reallocs", []any{none.Recommended.Current, none.Recommended.ThresholdBytes, none.Recommended.TargetBytes}, []any{true, 2048, 4 << 20})
	testkit.Contains(t, none.Reason, "too few growers")

	testkit.Equal(t, "buffers that double to 4 MiB", tuned(t, TuneOptions{}, doubling(t, 400, 3, 4<<20)).Recommended.Current, true)
}

func TestHeadroomAndFleets(t *testing.T) {
	testkit.Slow(t)
	// 1,000 buffers fit 261 times in the slots of 4 MiB and up, and about 1,000 times in those of 1 MiB.
	file := doubling(t, 3000, 999, 1<<20)
	demanding := tuned(t, TuneOptions{Headroom: 500}, file)
	testkit.Equal(t, "today's headroom, the target", []any{demanding.Current.Headroom, demanding.Recommended.TargetBytes}, []any{261.5, 1 << 20})

	fleet := tuned(t, TuneOptions{}, file, liveGrowers(t, 300_000), file)
	testkit.Equal(t, "copied, refused", []uint64{fleet.Current.BytesCopied, fleet.Recommended.Failed}, []uint64{2*demanding.Current.BytesCopied + 64*261_568, 0})
}

func TestReservations(t *testing.T) {
	text := named("append", "rare")
	for range 100 {
		text += "malloc size=16 addr=1\nrealloc stack=1 old=1 addr=1 size=100\nrealloc stack=1 old=1 addr=1 size=600\nfree addr=1\n"
	}
	list := tuned(t, TuneOptions{}, testkit.Text(text+"malloc size=16 addr=1\nrealloc stack=2 old=1 addr=1 size=100")).Reservations
	testkit.Equal(t, "reservations", list, []Reservation{{"append", []Frame{{Function: "append"}}, 600, 100, 100, 200, 100 * (16 + 100)}})
}

func TestBusiest(t *testing.T) {
	tuner, _ := NewTuner(TuneOptions{})
	testkit.Equal(t, "of none", tuner.Busiest(), -1)
	for _, count := range []uint64{5, 9, 2} {
		tuner.Add("", liveGrowers(t, count))
	}
	testkit.Equal(t, "of three", tuner.Busiest(), 1)
}
