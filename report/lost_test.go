package report

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestALostBlockOfSizeZeroIsCalledThat(t *testing.T) {
	text := "process 1 pid=1\nthread 1 process=1\n" + named("list") + "malloc size=0 addr=16 stack=1\n" +
		"scan 1 process=1 extent=1\nverdict 1 scan=1 stack=1 state=3 blocks=1\n"
	testkit.Contains(t, build(t, testkit.Text(text), Options{}).Findings[0], "No bytes are lost", "1 block of size zero", "from list")
}
