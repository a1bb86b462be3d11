package blocks

import (
	"fmt"
	"math"

	"github.com/heaptape/heaptape/internal/units"
)

// An Interval is the mean number of bytes between a trace's samples, or zero if it has every call.
type Interval uint64

// Weight returns how many blocks a sampled one of some size stands for.
func (r Interval) Weight(size uint64) float64 {
	if r == 0 {
		return 1
	}
	return -1 / math.Expm1(-float64(max(size, 1))/float64(r))
}

// Scale returns the bytes that some of a sampled block's stand for.
func (r Interval) Scale(bytes, size uint64) uint64 {
	return uint64(math.Round(min(float64(bytes)*r.Weight(size), 1<<62)))
}

// Scatter bounds twice the standard error of an estimate, given the true bytes. A block of S bytes adds under S×R to its variance.
func (r Interval) Scatter(bytes uint64) uint64 {
	return uint64(2 * math.Sqrt(float64(bytes)*float64(r)))
}

// Error says how far the truth may be from an estimate: up to the figure whose Scatter reaches down to that.
// So an estimate of nothing is good to four intervals. It serves for a count too, as no block counts as under a byte.
func (r Interval) Error(estimate uint64) uint64 { return 2*uint64(r) + r.Scatter(estimate+uint64(r)) }

// Refusal explains why something cannot be done with a sampled trace. It is nil for any other.
func (r Interval) Refusal(what string) error {
	if r == 0 {
		return nil
	}
	return fmt.Errorf("%s needs every call, and this trace has a sample of about one in each %s; "+
		"record without --sample, or use `heaptape resume --full`", what, units.Bytes(uint64(r)))
}

// Growth returns how much a realloc added to its block. In a sampled trace that is known only if the
// old block was sampled, and so it takes that one's weight, whether or not the new one was.
func (op *Op) Growth() uint64 {
	if op.Kind == Forget {
		return op.Addr
	}
	return op.Size - min(op.Size, op.OldSize)
}

// estimates keeps the fractions of a sampled process's counts.
type estimates struct{ allocs, reallocs, live float64 }

func (t *Totals) addSampled(ops []Op, r Interval) {
	e := &t.estimates
	for i := range ops {
		op := &ops[i]
		if !op.Kind.HasBlock() {
			continue
		}
		t.Calls++
		if !op.Kind.Begins() {
			e.live -= r.Weight(op.OldSize)
			t.Live -= r.Scale(op.OldSize, op.OldSize)
			t.AllocatedBytes += r.Scale(op.Growth(), op.OldSize)
		}
		if op.Kind.Ends() {
			continue
		}
		weight, bytes := r.Weight(op.Size), r.Scale(op.Size, op.Size)
		e.live, t.Live = e.live+weight, t.Live+bytes
		if op.Kind == Alloc {
			e.allocs, t.AllocatedBytes = e.allocs+weight, t.AllocatedBytes+bytes
		} else {
			e.reallocs += weight
		}
		if t.Live > t.Peak {
			t.Peak, t.PeakAt = t.Live, t.Calls
		}
	}
	t.Allocs, t.Reallocs, t.LiveBlocks = uint64(e.allocs+0.5), uint64(e.reallocs+0.5), uint64(max(e.live, 0)+0.5)
}
