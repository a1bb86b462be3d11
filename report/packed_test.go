package report

import (
	"bytes"
	"io"
	"math/bits"
	"reflect"
	"slices"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report/internal/figures"
	"github.com/heaptape/heaptape/report/internal/history"
)

// packedOps has a few stacks, of which frees have others than the blocks that they free.
func packedOps(t *testing.T, seed uint64) (ops []blocks.Op) {
	source, _ := blocks.Open(testkit.Encode(t, testkit.PackedCalls(seed, 20_000, 3)), blocks.Selection{})
	source.Each(func(more []blocks.Op) error { ops = append(ops, more...); return nil })
	for i := range ops {
		ops[i].Stack = trace.StackID(i * i % 23)
	}
	return ops
}

// A batch's first operation never takes the usual path.
func TestStatisticsDoNotDependOnBatches(t *testing.T) {
	ops := packedOps(t, 1)
	var whole, single heap.Stats
	var batch, one heap.Batch
	whole.AddTo(&batch, ops)
	for i := range ops {
		if single.AddTo(&one, ops[i:i+1]); one.Steps[0] != batch.Steps[i] {
			t.Fatalf("operation %d: %+v alone, and %+v in a batch", i, one.Steps[0], batch.Steps[i])
		}
	}
	if a, b := whole.Snapshot(), single.Snapshot(); !reflect.DeepEqual(a, b) || a.ShortLived == 0 {
		t.Errorf("%+v against %+v", a.Totals, b.Totals)
	}
}

func TestHistoryHasWhatEachStackHeld(t *testing.T) {
	var batch heap.Batch
	new(heap.Stats).AddTo(&batch, packedOps(t, 2))
	var h history.History
	h.Add(&batch, 0)
	h.Finish()
	series := history.Sum(&h, func(stack trace.StackID) trace.StackID { return stack + 1 })
	held, owners, rest := map[trace.StackID]int64{}, map[blocks.ID]trace.StackID{}, batch.Ops
	for span := range h.Spans {
		calls := 0
		for ; len(rest) > 0 && rest[0].Time < h.Start+int64(span+1)*h.Width; rest, calls = rest[1:], calls+1 {
			op := rest[0]
			held[owners[op.Block]] -= int64(op.OldSize)
			held[op.Stack], owners[op.Block] = held[op.Stack]+int64(op.Size), op.Stack
		}
		testkit.Equal(t, "calls", h.Spans[span].Calls, calls)
		for stack, bytes := range held {
			if s := series[stack+1]; s != nil && s.Live[span] != bytes || s == nil && bytes != 0 {
				t.Fatalf("stack %d held %d after span %d", stack, bytes, span)
			}
		}
	}
	testkit.Equal(t, "operations after the last span", len(rest), 0)
}

// With the grower rule off, a block's slot is in the class of the largest size that it has had.
func TestPeaksOfSlotsAreThoseOfAPlainCount(t *testing.T) {
	for seed := range uint64(4) {
		var batch heap.Batch
		new(heap.Stats).AddTo(&batch, packedOps(t, seed))
		f := figures.New(core.Config{Grower: &core.Grower{}}, 4096)
		f.Add(&batch)
		f.Finish()

		type slot struct{ class, slab int }
		type gauge struct{ live, peak uint64 }
		var classes, orLarger [32]gauge
		var slabs [32][64]gauge
		move := func(s slot, by uint64) {
			gauges := []*gauge{&classes[s.class], &slabs[s.class][s.slab]}
			for class := range s.class + 1 {
				gauges = append(gauges, &orLarger[class])
			}
			for _, g := range gauges {
				g.live += by
				g.peak = max(g.peak, g.live)
			}
		}
		slots, arrivals := map[blocks.ID]slot{}, []trace.ThreadID{}
		for _, op := range batch.Ops {
			old, has := slots[op.Block]
			class := max(2, bits.Len64(max(op.Size, 1)-1))
			moves := op.Size > 0 && (!has || class > old.class)
			if has && (moves || op.Kind.Ends()) {
				move(old, ^uint64(0))
				delete(slots, op.Block)
			}
			if moves {
				if !slices.Contains(arrivals, op.Thread) {
					arrivals = append(arrivals, op.Thread)
				}
				slots[op.Block] = slot{class, slices.Index(arrivals, op.Thread)}
				move(slots[op.Block], 1)
			}
		}
		for class := core.MinClass; class <= core.MaxClass; class++ {
			c := &f.Pressure.Classes[class]
			testkit.Equal(t, "live, peak, with the larger, in three slabs",
				[]uint64{c.Live, c.Peak, c.PeakOrLarger, c.SlabPeaks[0], c.SlabPeaks[1], c.SlabPeaks[2]},
				[]uint64{classes[class].live, classes[class].peak, orLarger[class].peak, slabs[class][0].peak, slabs[class][1].peak, slabs[class][2].peak})
		}
	}
}

// The first look at a trace checks little, so the pass after it must.
func TestDamageAnywhereIsAnErrorOrACut(t *testing.T) {
	sound := testkit.Encode(t, testkit.PackedCalls(1, 4000, 2))
	file, _ := io.ReadAll(sound)
	for at := 20; at < len(file); at += len(file) / 60 {
		file[at] ^= 0x10
		if r, err := Build(bytes.NewReader(file), Options{}); err == nil && r.Summary.Complete {
			t.Errorf("damage at byte %d of %d went unnoticed", at, len(file))
		}
		file[at] ^= 0x10
	}
}
