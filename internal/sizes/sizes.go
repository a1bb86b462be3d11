// Package sizes sums up what each stack has asked for. That is the evidence by which wrappers of malloc are found.
package sizes

import (
	"math"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
)

// ByStack is indexed by StackID.
type ByStack []Spread

// A Spread sums up the sizes of some requests, in doublings: 32 bytes is 5, and 64 is 6.
type Spread struct{ Count, Sum, Squares float64 }

// Note takes the next events.
func (s *ByStack) Note(events []trace.Event) {
	for i := range events {
		e := &events[i]
		if e.Stack == 0 || e.Size == 0 || e.Addr == 0 {
			continue
		}
		if int(e.Stack) >= len(*s) {
			*s = dense.Reach(*s, int(e.Stack))
		}
		d := doublings(e.Size)
		(*s)[e.Stack].Add(Spread{1, d, d * d})
	}
}

// doublings is within 0.09 of log2, at a tenth of its cost: a float's bits are nearly its logarithm.
func doublings(size uint64) float64 {
	return float64(math.Float32bits(float32(int64(size&math.MaxInt64))))/(1<<23) - 127
}

// Add takes more requests.
func (s *Spread) Add(more Spread) {
	s.Count += more.Count
	s.Sum += more.Sum
	s.Squares += more.Squares
}

// Mean needs one request.
func (s *Spread) Mean() float64 { return s.Sum / s.Count }

// Variance is the unbiased estimate, and needs two requests.
func (s *Spread) Variance() float64 { return max(0, s.Squares-s.Sum*s.Mean()) / (s.Count - 1) }
