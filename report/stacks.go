package report

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
)

// A Stack is one of the ways in which a call site was reached.
type Stack struct {
	Function string  `json:"function"` // the site
	Usage            // of this stack alone
	Frames   []Frame `json:"frames"` // all of them from the innermost, plumbing included
}

// wholeStacks returns the heaviest stacks of the sites that match: by the peak, and then by calls.
func (r *Report) wholeStacks(pattern *regexp.Regexp) (stacks []Stack, warnings []string) {
	var ids []trace.StackID
	for function, entry := range r.sites.sites {
		if function != noStack && symbols.Matches(function, pattern) {
			ids = append(ids, entry.stacks...)
		}
	}
	weight := func(u *Usage) rank { return rank{u.PeakBytes, u.Allocs + u.Reallocs} }
	slices.SortFunc(ids, func(a, b trace.StackID) int {
		return cmp.Or(weight(r.sites.usage(a)).compare(weight(r.sites.usage(b))), cmp.Compare(a, b))
	})
	for _, id := range ids[:min(len(ids), r.sites.listed)] {
		stacks = append(stacks, Stack{r.sites.function(id), *r.sites.usage(id), framesOf(r.names.Stack(id))})
	}
	if len(ids) == 0 {
		warnings = append(warnings, "no call site matches --stacks; if the function is skipped as a wrapper, give it to --no-skip too")
	} else if len(ids) > len(stacks) {
		warnings = append(warnings, fmt.Sprintf("--stacks shows the heaviest %d of %d stacks; raise --top for more", len(stacks), len(ids)))
	}
	return stacks, warnings
}
