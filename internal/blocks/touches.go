package blocks

import (
	"math"

	"github.com/heaptape/heaptape/capture/trace"
)

// Sparseness says how little of a block the program wrote. Zero is all of it, and every 20 steps
// halve that. So it fits a spare byte of an Op, and is good to 2%.
type Sparseness uint8

const stepsToHalve = 20

// Written returns how much of its new size the program wrote of a block, as far as the trace knows.
func (op *Op) Written() uint64 {
	if op.Sparseness == 0 {
		return op.Size
	}
	return uint64(math.Ceil(float64(op.Size) * math.Exp2(-float64(op.Sparseness)/stepsToHalve)))
}

// touches finds a block's sparseness by the call that made it.
type touches struct {
	byCall   map[trace.Touch]Sparseness // with Written zero
	smallest uint64                     // of their sizes
}

func newTouches(all []trace.Touch) (t touches) {
	for _, touch := range all {
		if t.byCall == nil {
			t.byCall, t.smallest = map[trace.Touch]Sparseness{}, touch.Size
		}
		steps := math.Round(stepsToHalve * math.Log2(float64(max(touch.Size, 1))/float64(max(touch.Written, 1))))
		touch.Written, t.smallest = 0, min(t.smallest, touch.Size)
		t.byCall[touch] = Sparseness(min(max(steps, 0), math.MaxUint8))
	}
	return t
}

func (t *touches) of(e *trace.Event) Sparseness {
	if t.byCall == nil || e.Size < t.smallest {
		return 0
	}
	return t.byCall[trace.Touch{Thread: e.Thread, Time: e.Time, Size: e.Size}]
}
