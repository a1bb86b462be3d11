package blocks

import "github.com/heaptape/heaptape/internal/dense"

// A Survey is what a first pass over the trace finds.
type Survey struct {
	*Outcome
	Calls, Peak uint64
	PeakAt      uint64 // the number of calls made when the peak is first reached
	PeakTouched uint64 // counting at most a page of each block
	Threads     int
	Aligned     bool // some call asks for more alignment than malloc gives
}

// Survey makes a pass for the totals alone.
func (s *Source) Survey() (survey Survey, err error) {
	var live, touched uint64
	var seen []bool
	survey.Outcome, err = s.Each(func(ops []Op) error {
		for i := range ops {
			op := &ops[i]
			if !op.Kind.HasBlock() {
				continue
			}
			survey.Calls++
			live += op.Size - op.OldSize
			if live > survey.Peak {
				survey.Peak, survey.PeakAt = live, survey.Calls
			}
			touched += min(op.Size, 4096) - min(op.OldSize, 4096)
			survey.PeakTouched = max(survey.PeakTouched, touched)
			// malloc aligns to 16 bytes, or to the size of a smaller block.
			survey.Aligned = survey.Aligned || op.Align() > min(16, max(op.Size, 1)) && !op.Kind.Ends()
			seen = dense.Reach(seen, int(op.Thread))
			if !seen[op.Thread] {
				seen[op.Thread] = true
				survey.Threads++
			}
		}
		return nil
	})
	return survey, err
}
