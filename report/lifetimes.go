package report

import (
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/internal/heap"
)

// lifetimes is an explored.Lifetimes that keeps the fractions of a sampled trace's counts.
type lifetimes [len(explored.Lifetimes{})]heap.Count

func (l *lifetimes) add(more lifetimes) {
	for i, count := range more {
		l[i] += count
	}
}

type lifetimeAnalysis struct {
	interval blocks.Interval
	born     []int64     // by block
	byStack  []lifetimes // by StackID
}

func startLifetimes(source *blocks.Source) analysis {
	return &lifetimeAnalysis{interval: source.Interval()}
}

func (a *lifetimeAnalysis) Add(batch *heap.Batch) {
	for i := range batch.Ops {
		if op := &batch.Ops[i]; op.Kind.Begins() {
			a.born = dense.Reach(a.born, int(op.Block))
			a.born[op.Block] = op.Time
		} else if op.Kind == blocks.Free {
			decade, stack := 0, batch.Steps[i].OldStack
			for age := op.Time - a.born[op.Block]; age >= 10 && decade < len(lifetimes{})-1; age /= 10 {
				decade++
			}
			a.byStack = dense.Reach(a.byStack, int(stack))
			a.byStack[stack][decade] += heap.Blocks(a.interval, op.OldSize)
		}
	}
}

func (*lifetimeAnalysis) needsSteps() bool            { return true }
func (*lifetimeAnalysis) Finish()                     {}
func (*lifetimeAnalysis) addUsage(*heap.Cell, *Usage) {}
func (*lifetimeAnalysis) addTotals(*ProcessUsage)     {}

func (a *lifetimeAnalysis) merge(other analysis) {
	for stack, more := range other.(*lifetimeAnalysis).byStack {
		a.byStack = dense.Reach(a.byStack, stack)
		a.byStack[stack].add(more)
	}
}

func (a *lifetimeAnalysis) describe(r *Report) { r.lifetimes = a.byStack }
