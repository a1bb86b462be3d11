package symbols

import "github.com/heaptape/heaptape/capture/trace"

// findCuts hands each cut on to the stacks inside it. A caller always has the lower ID.
func findCuts(catalog *trace.Catalog) []trace.CutReason {
	if len(catalog.Cuts) == 0 {
		return nil
	}
	cuts := make([]trace.CutReason, len(catalog.Stacks)+1)
	for _, cut := range catalog.Cuts {
		cuts[cut.Stack] = cut.Reason
	}
	for i, stack := range catalog.Stacks {
		if stack.Caller != 0 {
			cuts[i+1] = cuts[stack.Caller]
		}
	}
	return cuts
}

// Cut says why a stack lacks its outer frames, or returns zero if it is whole.
func (t *Table) Cut(id trace.StackID) trace.CutReason {
	if t.cuts == nil {
		return 0
	}
	return t.cuts[id]
}

// CutFrame returns the frame that stands for those which a stack lacks.
func CutFrame(reason trace.CutReason) Frame {
	switch reason {
	case trace.CutAtDepth:
		return Frame{Function: "[truncated at --max-depth]"}
	case trace.CutWithoutData:
		return Frame{Function: "[truncated: no unwind data]"}
	}
	return Frame{Function: "[truncated: cannot unwind]"}
}
