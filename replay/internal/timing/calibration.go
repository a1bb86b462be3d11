package timing

import (
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// calibrate holds the replay against what the recorded process really had, under the allocator that
// it used. It makes one more run if that is none of the contenders, and returns nil if it cannot tell.
func calibrate(s blocks.Survey, contenders []*contender, template pass, designs allocator.Table) *Calibration {
	const fewestSamples = 3 // or the process was too brief for its peak to be seen
	i := slices.IndexFunc(s.Catalog.Footprints, func(f trace.Footprint) bool { return f.Process == s.Process.ID })
	if i < 0 || s.Catalog.Footprints[i].Samples < fewestSamples {
		return nil
	}
	recorded := s.Catalog.Footprints[i]
	if _, known := libraries[recorded.Allocator]; !known { // a trace must not choose what we load
		return nil
	}
	i = slices.IndexFunc(contenders, func(c *contender) bool { return c.Name == recorded.Allocator })
	if i < 0 {
		var baselines []*contender
		contenders, baselines = enlist([]Allocator{{Name: recorded.Allocator}}, designs, s.Aligned)
		race(contenders, baselines, template, Options{})
		i = 0
		contenders[0].summarise(s.Calls, false)
	}
	if contenders[i].Error != "" {
		return nil
	}
	return &Calibration{recorded.Allocator, recorded.PeakAnonymous, contenders[i].PeakRSSBytes}
}

// doubts says so if the replay is more than a tenth off.
func (c *Calibration) doubts() []string {
	const anyProcess = 2 << 20 // has about this much of data and stack
	difference := max(c.ReplayedBytes, c.RecordedBytes) - min(c.ReplayedBytes, c.RecordedBytes)
	if difference <= max(c.RecordedBytes/10, anyProcess) {
		return nil
	}
	reason := "the replay lacks the program's own mappings, stacks and data, and anything from before the recording, so add the difference to each figure"
	if c.ReplayedBytes > c.RecordedBytes {
		reason = "the program wrote less than the replay does, or gave pages back, so the figures are too high; --touch first gives a lower bound"
	}
	return []string{fmt.Sprintf("on %s, which the program used, the replay peaks at %s and the recording at %s: %s",
		c.Allocator, units.Bytes(c.ReplayedBytes), units.Bytes(c.RecordedBytes), reason)}
}
