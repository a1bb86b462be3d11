package report

import (
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/heap"
)

// Lifetimes counts freed blocks by how long they lived: under 10 µs, under 100 µs, and so on to 100 s or more.
// A realloc does not start a block's life again.
type Lifetimes [9]uint64

func (l *Lifetimes) add(more Lifetimes) {
	for i, count := range more {
		l[i] += count
	}
}

// lifetimeAnalysis runs only for Options.Explore.
type lifetimeAnalysis struct {
	interval blocks.Interval
	born     []int64     // by block
	byStack  []Lifetimes // by StackID
}

func startLifetimes(o Options, source *blocks.Source) (analysis, error) {
	if !o.Explore {
		return (*lifetimeAnalysis)(nil), nil
	}
	return &lifetimeAnalysis{interval: source.Interval()}, nil
}

func (a *lifetimeAnalysis) Add(batch *heap.Batch) {
	if a == nil {
		return
	}
	for i := range batch.Ops {
		if op := &batch.Ops[i]; op.Kind.Begins() {
			a.born = dense.Reach(a.born, int(op.Block))
			a.born[op.Block] = op.Time
		} else if op.Kind == blocks.Free {
			decade, stack := 0, batch.Steps[i].OldStack
			for age := op.Time - a.born[op.Block]; age >= 10 && decade < len(Lifetimes{})-1; age /= 10 {
				decade++
			}
			a.byStack = dense.Reach(a.byStack, int(stack))
			a.byStack[stack][decade] += a.interval.Scale(1, op.OldSize)
		}
	}
}

func (*lifetimeAnalysis) Finish()                     {}
func (*lifetimeAnalysis) addUsage(*heap.Cell, *Usage) {}
func (*lifetimeAnalysis) addTotals(*ProcessUsage)     {}

func (a *lifetimeAnalysis) merge(other analysis) {
	if a == nil {
		return
	}
	for stack, more := range other.(*lifetimeAnalysis).byStack {
		a.byStack = dense.Reach(a.byStack, stack)
		a.byStack[stack].add(more)
	}
}

func (a *lifetimeAnalysis) describe(r *Report) {
	if a != nil {
		r.lifetimes = a.byStack
	}
}
