package capture

import (
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// The block has 1,000 bytes, and lives from time 10 to time 100.
func TestWrittenIsEstimatedFromTheLooksBeforeTheEnd(t *testing.T) {
	for name, c := range map[string]struct {
		looks []look
		want  uint64
	}{
		"never looked at":           {nil, 1000},
		"at rest":                   {[]look{{30, 50}, {60, 200}, {80, 200}}, 200},
		"still being written":       {[]look{{60, 200}, {80, 300}}, 400},
		"looked at once":            {[]look{{40, 100}}, 300},
		"fast enough to be full":    {[]look{{20, 500}}, 1000},
		"looked at only too late":   {[]look{{110, 0}}, 1000},
		"its address was reused":    {[]look{{60, 200}, {80, 200}, {110, 900}}, 200},
		"its pages had been let go": {[]look{{60, 200}, {80, 200}, {99, 0}}, 200},
	} {
		b := watchedBlock{call: trace.Touch{Time: 10, Size: 1000}, looks: [3]look{{time: 10}}}
		for _, l := range c.looks {
			b.note(l)
		}
		testkit.Equal(t, name, b.written(100), c.want)
	}
}
