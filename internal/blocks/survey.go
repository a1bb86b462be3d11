package blocks

import "github.com/heaptape/heaptape/internal/dense"

// A Survey is what a first pass over the trace finds.
type Survey struct {
	*Outcome
	Totals
	PeakTouched uint64 // counting at most a page of each block
	PeakWritten uint64 // counting what the program wrote of each
	Threads     int
	Start, End  int64 // the times of the first call, and of the last operation
	// LastCalls has, for each thread that ended soon after its last call, the number of calls made
	// by then. The recorder sees an end only at its next look, by when another thread may have begun.
	LastCalls []uint64
	Aligned   bool // some call asks for more alignment than malloc gives
}

type call struct {
	number uint64
	time   int64
}

const soon = 50_000 // microseconds: the recorder's longest nap, and room for it to run late

// Survey makes a pass for the totals alone.
func (s *Source) Survey() (survey Survey, err error) {
	var touched uint64
	var latest []call // by thread
	var unwritten uint64
	sparse := map[ID]uint64{} // what is unwritten of each block that has any
	survey.Outcome, err = s.Each(func(ops []Op) error {
		for i := range ops {
			op := &ops[i]
			survey.End = op.Time
			if survey.Calls == 0 {
				survey.Start = op.Time
			}
			if op.Kind == ThreadEnd && int(op.Thread) < len(latest) && op.Time-latest[op.Thread].time < soon {
				survey.LastCalls = dense.Reach(survey.LastCalls, int(op.Thread))
				survey.LastCalls[op.Thread] = latest[op.Thread].number
			}
			if !op.Kind.HasBlock() {
				continue
			}
			survey.Totals.add(ops[i : i+1])
			touched += min(op.Size, 4096) - min(op.OldSize, 4096)
			survey.PeakTouched = max(survey.PeakTouched, touched)
			if len(sparse) > 0 && !op.Kind.Begins() {
				unwritten -= sparse[op.Block]
				delete(sparse, op.Block)
			}
			if op.Sparseness != 0 && !op.Kind.Ends() {
				sparse[op.Block] = op.Size - op.Written()
				unwritten += sparse[op.Block]
			}
			survey.PeakWritten = max(survey.PeakWritten, survey.Live-unwritten)
			// malloc aligns to 16 bytes, or to the size of a smaller block.
			survey.Aligned = survey.Aligned || op.Align() > min(16, max(op.Size, 1)) && !op.Kind.Ends()
			latest = dense.Reach(latest, int(op.Thread))
			if latest[op.Thread].number == 0 {
				survey.Threads++
			}
			latest[op.Thread] = call{survey.Calls, op.Time}
		}
		return nil
	})
	return survey, err
}
