package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
)

func nearMiB(t *testing.T, what string, got uint64, want float64) {
	t.Helper()
	if mib := float64(got) / (1 << 20); mib < 0.9*want-1 || mib > 1.1*want+3 {
		t.Errorf("%s is %.1f MiB, want about %v", what, mib, want)
	}
}

func replayOf(t *testing.T, path string, flags ...string) replay.Result {
	t.Helper()
	if testkit.HugePagesAlways() {
		t.Skip("huge pages round every figure up")
	}
	return decode[replay.Result](t, append([]string{"replay", path, "--runs=2"}, flags...)...)
}

func TestTheRecorderSeesHowMuchOfABlockWasWritten(t *testing.T) {
	t.Parallel()
	path := record(t, testkit.Compile(t, "sparse.c")).path
	r := replayOf(t, path, "--allocator=smalloc")
	nearMiB(t, "the replay", r.Allocators[0].PeakRSSBytes, 32)
	nearMiB(t, "the model", reportOn(t, path).Summary.ResidentBytes, 32)
	nearMiB(t, "the tuner", decode[report.Tuning](t, "tune", path).Current.ResidentBytes, 32)
	nearMiB(t, "the recording", r.Calibration.RecordedBytes, 32)
	nearMiB(t, "its replay", r.Calibration.ReplayedBytes, 32)
	testkit.Equal(t, "calibration", []any{r.Calibration.Allocator, r.Warnings}, []any{"glibc", "[]"})
}

// Another thread frees the block, so it must wait for the writing too.
const sparseTrace = `heaptape-text 1
process 1 pid=5
thread 1 process=1 tid=5
touch 1 thread=1 time=1 size=67108864 written=8388608
footprint 1 process=1 allocator="glibc" peak-anonymous=41943040 samples=9
malloc time=1 size=67108864 addr=0x10
%s
free time=3 thread=2 addr=0x10
end
`

func TestAReplayTouchesWhatWasWritten(t *testing.T) {
	t.Parallel()
	plain, grown := write(t, "x.txt", fmt.Sprintf(sparseTrace, "")), write(t, "x.txt", fmt.Sprintf(sparseTrace, "realloc time=2 old=0x10 size=67100000 addr=0x10"))
	for _, c := range []struct {
		path, touch string
		want        float64
	}{{plain, "pages", 8}, {plain, "every-page", 64}, {grown, "pages", 64}} {
		for _, a := range replayOf(t, c.path, "--allocator=glibc,smalloc", "--touch", c.touch).Allocators {
			nearMiB(t, a.Name+" with --touch "+c.touch, a.PeakRSSBytes, c.want)
		}
	}
	testkit.Contains(t, strings.Join(replayOf(t, plain).Warnings, " "), "the recorded heap at 40 MiB: the replay lacks")
	testkit.Contains(t, strings.Join(replayOf(t, grown).Warnings, " "), "the figures are too high")
}

// Each thread takes 8 MiB and keeps the last block, which pins its arena. As in a recording, its end
// is noted only after the next has begun.
func threadsInTurn(overlap bool) string {
	text := &strings.Builder{}
	text.WriteString("heaptape-text 1\nprocess 1 pid=5\nthread 1 process=1 tid=5\nmalloc size=8 addr=1\n")
	for thread := 2; thread <= 5; thread++ {
		for i := 1; i <= 1024; i++ {
			fmt.Fprintf(text, "malloc thread=%d size=8192 addr=%d\n", thread, thread<<20+i)
		}
		if thread > 2 && !overlap {
			fmt.Fprintf(text, "thread-end thread=%d\n", thread-1)
		}
		for i := 1; i < 1024; i++ {
			fmt.Fprintf(text, "free thread=%d addr=%d\n", thread, thread<<20+i)
		}
	}
	return text.String() + "end\n"
}

func TestArenasAreHandedOnAndSettingsApply(t *testing.T) {
	t.Parallel()
	nearMiB(t, "threads in turn", replayOf(t, write(t, "x.txt", threadsInTurn(false)), "--allocator=glibc").Allocators[0].PeakRSSBytes, 8)
	path := write(t, "x.txt", threadsInTurn(true))
	r := replayOf(t, path, "--allocator=glibc,glibc:arena_max=1,top_pad=128KiB")
	nearMiB(t, "threads that stay", r.Allocators[0].PeakRSSBytes, 32)
	nearMiB(t, "what they leave", r.Allocators[0].FinalRSSBytes, 32)
	nearMiB(t, "with one arena", r.Allocators[1].PeakRSSBytes, 8)
	testkit.Equal(t, "variables", r.Allocators[1].Environment, []string{"GLIBC_TUNABLES=glibc.malloc.arena_max=1:glibc.malloc.top_pad=131072"})
	for name, said := range map[string]string{"glibc:arenas=2": `no setting "arenas"`, "glibc:top_pad=lots": "takes a number", "mimalloc:x": "NAME=VALUE"} {
		testkit.Contains(t, run(t, heaptape, "replay", path, "--allocator", name).stderr, said)
	}
}

func TestFinalAndMeanRSSFollowWhatIsGivenBack(t *testing.T) {
	t.Parallel()
	// The block is live for the first of four equal stretches of calls.
	stretch := strings.Repeat("malloc size=8 addr=2\nfree addr=2\n", 40000)
	path := write(t, "x.txt", "heaptape-text 1\nmalloc size=67108864 addr=1\n"+stretch+"free addr=1\n"+stretch+stretch+stretch+"end\n")
	a := replayOf(t, path, "--allocator=glibc").Allocators[0]
	nearMiB(t, "final", a.FinalRSSBytes, 0)
	nearMiB(t, "mean", a.MeanRSSBytes, 14) // a little under 16, as it is measured after each batch
}

func TestAnAllocatorThatRefusesIsNotRanked(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", "heaptape-text 1\nmalloc size=3000000000 addr=1\nend\n")
	r := replayOf(t, path, "--allocator=smalloc,glibc,glibc:arena_max=1", "--touch=first")
	testkit.Equal(t, "verdicts", []any{r.Allocators[0].Failed, r.Allocators[0].Verdict, r.Allocators[1].Verdict != ""}, []any{1, "", true})
}
