package report

import (
	"fmt"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestDiffMatchesOffsetsOnlyWithinOneBuild(t *testing.T) {
	stripped := func(buildID string, size int) *Report {
		return build(t, testkit.Text(fmt.Sprintf(`
			module 1 path="/nonexistent/app" build-id=%q
			location 1 module=1 address=0x1234
			stack 1 location=1
			malloc stack=1 size=%d addr=0x10`, buildID, size)), Options{})
	}
	const pooled = "(unnamed code in app)"
	for _, test := range []struct{ name, before, after, site string }{
		{"one build", "5a0b", "5a0b", "app+0x1234"},
		{"two builds", "5a0b", "6c1d", pooled},
		{"one build ID is missing", "5a0b", "", pooled},
		{"both are missing", "", "", pooled},
	} {
		growth := map[string]int64{}
		for _, site := range Diff(stripped(test.before, 100), stripped(test.after, 130)).Sites {
			growth[site.Function] = site.Change.PeakBytes
		}
		testkit.Equal(t, test.name, growth, map[string]int64{test.site: 30})
	}
}
