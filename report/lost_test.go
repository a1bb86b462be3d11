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

func TestASumSaysHowManyProcessesWereNotScanned(t *testing.T) {
	text := "process 1 pid=1\nprocess 2 pid=2\nthread 1 process=1\nthread 2 process=2\n" +
		"malloc thread=1 size=8 addr=16\nfree thread=1 addr=16\nmalloc thread=2 size=1000 addr=16\nscan 1 process=1 extent=1\n"
	testkit.Contains(t, build(t, testkit.Text(text), Options{Process: "all"}).Findings[0], "left out 1 of 2 processes", "No block is lost")
	testkit.Equal(t, "of the one that was", build(t, testkit.Text(text), Options{Process: "1"}).Findings[0], "No block is lost.")
}
