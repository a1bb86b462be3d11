package symbols

import (
	"math"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
)

// Sizes holds what each stack has asked for, by StackID. It is the evidence for [Table.FindWrappers].
type Sizes []spread

// A spread sums up the sizes of some requests, in doublings: 32 bytes is 5, and 64 is 6.
type spread struct{ count, sum, squares float64 }

// Note takes the next events.
func (s *Sizes) Note(events []trace.Event) {
	for i := range events {
		e := &events[i]
		if e.Stack == 0 || e.Size == 0 || e.Addr == 0 {
			continue
		}
		if int(e.Stack) >= len(*s) {
			*s = dense.Reach(*s, int(e.Stack))
		}
		d := doublings(e.Size)
		(*s)[e.Stack].add(spread{1, d, d * d})
	}
}

// doublings is within 0.09 of log2, at a tenth of its cost: a float's bits are nearly its logarithm.
func doublings(size uint64) float64 {
	return float64(math.Float32bits(float32(int64(size&math.MaxInt64))))/(1<<23) - 127
}

func (s *spread) add(more spread) {
	s.count += more.count
	s.sum += more.sum
	s.squares += more.squares
}

func (s *spread) mean() float64 { return s.sum / s.count }

// variance is the unbiased estimate, and needs two requests.
func (s *spread) variance() float64 { return max(0, s.squares-s.sum*s.mean()) / (s.count - 1) }
