package timing

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// calibrate holds the replay against what the recorded process really had, under the allocator and the
// settings that it used. At the fast pace, it makes one more run if that is none of the contenders.
// It returns nil if it cannot tell.
func calibrate(s blocks.Survey, contenders []*contender, template pass, designs allocator.Table, paced bool) *Calibration {
	const fewestSamples = 3 // or the process was too brief for its peak to be seen
	recorded := s.Footprint()
	name := asRecorded(recorded)
	i := slices.IndexFunc(contenders, func(c *contender) bool { return c.Name == name })
	if recorded.Samples < fewestSamples || name == "" || i < 0 && paced {
		return nil
	}
	if i < 0 {
		var baselines []*contender
		contenders, baselines = enlist([]Allocator{{Name: name}}, designs, s)
		race(contenders, baselines, template, Options{})
		i = 0
		contenders[0].summarise(s.Calls, false)
	}
	if contenders[i].Error != "" {
		return nil
	}
	return &Calibration{name, cmp.Or(recorded.PeakHeap, recorded.PeakAnonymous), contenders[i].PeakRSSBytes}
}

// doubts says so if the replay is more than a tenth off.
func (c *Calibration) doubts() []string {
	const noise = 2 << 20 // the shim and the runner each have some memory of their own
	difference := max(c.ReplayedBytes, c.RecordedBytes) - min(c.ReplayedBytes, c.RecordedBytes)
	if difference <= max(c.RecordedBytes/10, noise) {
		return nil
	}
	reason := "the replay lacks any blocks from before the recording or a fork, and memory from calls that were not seen, so the figures are too low; " +
		"`heaptape report` shows the parts"
	if c.ReplayedBytes > c.RecordedBytes {
		reason = "the program wrote less than the replay does, or its allocator gave pages back from a thread of its own, so the figures are too high; " +
			"try --pace recorded, or --touch first for a lower bound"
	}
	return []string{fmt.Sprintf("on %s, which the program used, the replay peaks at %s and the recorded heap at %s: %s",
		c.Allocator, units.Bytes(c.ReplayedBytes), units.Bytes(c.RecordedBytes), reason)}
}
