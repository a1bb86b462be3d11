package blocks

import (
	"cmp"
	"math"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
)

// Some things that happened to a process are in the catalog, and are no events. Marks are the
// operations for those. They take their places among the others by time.

// marksOf returns each process's, in order. A mark follows the calls of its own microsecond.
func (s *Source) marksOf(catalog *trace.Catalog) map[trace.ProcessID][]Op {
	marks := map[trace.ProcessID][]Op{}
	add := func(process trace.ProcessID, op Op) {
		if op.Time >= s.filter.from-1 && op.Time <= s.filter.to {
			marks[process] = append(marks[process], op)
		}
	}
	for i, c := range catalog.Censuses {
		add(c.Process, Op{Kind: Census, Time: c.Time, Size: uint64(i)})
	}
	for _, c := range catalog.Controls {
		op := Op{Kind: Control, Time: c.Time, Size: uint64(c.Value), OldSize: uint64(c.Parameter)}
		if c.Parameter != 0 { // mallopt is for the calls that come after it
			op.Time--
		}
		add(c.Process, op)
	}
	for i, p := range catalog.Processes {
		if p.End > 0 {
			add(trace.ProcessID(i+1), Op{Kind: End, Time: min(p.End, s.filter.to)})
		}
	}
	for _, ops := range marks {
		slices.SortStableFunc(ops, func(a, b Op) int { return cmp.Compare(a.Time, b.Time) })
		for i := len(ops) - 1; i >= 0; i-- {
			if ops[i].Kind == Census {
				ops[i].OldSize = 1
				break
			}
		}
	}
	return marks
}

// CensusAt returns the one that an operation of that kind stands for, and whether it is its process's last.
func (s *Source) CensusAt(op *Op) (census *trace.Census, last bool) {
	return &s.censuses[op.Size], op.OldSize != 0
}

// PageSize returns that of the trace's censuses, or zero if it has none.
func (s *Source) PageSize() uint64 {
	if len(s.censuses) == 0 {
		return 0
	}
	return s.censuses[0].PageSize
}

// Control returns the arguments of an operation of that kind, as in [trace.Control].
func (op *Op) Control() (parameter, value int64) { return int64(op.OldSize), int64(op.Size) }

// passMarks emits those from before a time.
func (r *resolver) passMarks(before int64) {
	for ; len(r.marks) > 0 && r.marks[0].Time < before; r.marks = r.marks[1:] {
		op := r.marks[0]
		op.Time = max(op.Time, r.time)
		if op.Kind != End || op.Time > r.time+soon { // or the recorder was only late to see it
			r.ops = append(r.ops, op)
		}
	}
	r.nextMark = math.MaxInt64
	if len(r.marks) > 0 {
		r.nextMark = r.marks[0].Time
	}
}

// finish comes after a process's last event.
func (r *resolver) finish() { r.passMarks(math.MaxInt64) }
