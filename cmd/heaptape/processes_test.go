package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
)

// A busy script becomes the app, which forks three workers. All of them use the same addresses.
const family = `heaptape-text 1
process 1 pid=10 ending=3 arg="/bin/bash" arg="./start"
process 2 pid=10 arg="./app"
process 3 pid=11 parent=2 arg="app: worker"
process 4 pid=12 parent=2 arg="app: worker"
process 5 pid=13 parent=2 arg="app: worker"
thread 1 process=1 tid=10
thread 2 process=2 tid=10
thread 3 process=3 tid=11
thread 4 process=4 tid=12
thread 5 process=5 tid=13
malloc size=40 addr=1
free addr=1
malloc size=40 addr=1
free addr=1
malloc size=30 addr=1
malloc thread=2 size=1000 addr=1
malloc thread=3 size=500 addr=1
malloc thread=4 size=100 addr=1
malloc thread=5 size=600 addr=1
realloc thread=4 old=1 size=9000000 addr=2
free thread=3 addr=1
end
`

func TestEveryProcessIsListedAndCanBeChosen(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", family)
	r := reportOn(t, path)
	var rows []string
	for _, p := range r.Processes {
		rows = append(rows, fmt.Sprint(p.ID, p.PID, p.PeakBytes, p.LeakedBytes, p.Allocs))
	}
	testkit.Equal(t, "processes", rows, []string{"4 12 9000000 9000000 1", "2 10 1000 1000 1", "5 13 600 600 1", "3 11 500 0 1", "1 10 40 30 3"})
	testkit.Contains(t, r.Findings[0], "app (pid 12)", "8.58 MiB", "--process 4", "bash (pid 10)")
	testkit.Contains(t, succeed(t, "report", path), "4 8.58 MiB 1 8.58 MiB 1 app: worker 2 1000 B 3 1.56 KiB 3 app * 1 40 B 1 30 B 3 bash ./start")

	for flags, peak := range map[string]uint64{
		"": 40, "--pid 10": 1000, "--process 1": 40, "--process bash": 40, "--process ./app": 1000, "--process app": 9e6, "--process largest": 9e6,
		"--process all": 9e6 + 1000 + 600 + 500 + 40,
	} {
		var inProfile int64
		for _, sample := range profileOf(t, path, strings.Fields(flags)...).Sample {
			inProfile += sample.Value[4]
		}
		testkit.Equal(t, flags, []any{reportOn(t, path, strings.Fields(flags)...).Summary.PeakBytes, inProfile}, []any{peak, peak})
	}
	testkit.Equal(t, "replay", decode[replay.Result](t, "replay", path, "--runs=1", "--process=5").PeakBytes, 600)
	testkit.Equal(t, "diff", decode[report.Difference](t, "diff", path, path, "--old-process=3", "--process=5").Total.PeakBytes, 100)
	testkit.Equal(t, "diff by name", decode[report.Difference](t, "diff", path, path, "--process=app").Old.PeakBytes, 9000000)
	testkit.Equal(t, "tune", decode[report.Tuning](t, "tune", path, "--process=all", "--runs=0").Current.BytesCopied, 100)
	for words, said := range map[string]string{
		"report --process 6": `no process has the number or name "6"; the trace has 1 bash (pid 10, 5 events)`, "report --process 1 --pid 10": "none of the others",
		"replay --process all": "a replay is of one heap",
	} {
		o := run(t, append([]string{heaptape}, append(strings.Fields(words), path)...)...)
		testkit.Equal(t, words, o.status, 2)
		testkit.Contains(t, o.stderr, said)
	}
}

// There are enough processes for a sum to fold their threads, and their calls interleave.
func TestASumIsItsProcessesAddedUp(t *testing.T) {
	t.Parallel()
	const processes = 300
	random, text := rand.New(rand.NewPCG(1, 2)), &strings.Builder{}
	text.WriteString("heaptape-text 1\n")
	for p := 1; p <= processes; p++ {
		fmt.Fprintf(text, "process %[1]d pid=%[1]d\nthread %[1]d process=%[1]d\n", p)
	}
	var live, peak [processes + 1]uint64
	var sizes [processes + 1][8]uint64
	var want report.Summary
	for range 20000 {
		p, slot, size := 1+random.IntN(processes), random.IntN(8), 1+random.Uint64N(9000)
		switch old := sizes[p][slot]; {
		case old == 0:
			fmt.Fprintf(text, "malloc thread=%d size=%d addr=%d\n", p, size, slot+1)
			want.Allocs++
		case size%2 == 0:
			fmt.Fprintf(text, "realloc thread=%d size=%d old=%[3]d addr=%[3]d\n", p, size, slot+1)
			want.Reallocs++
		default:
			fmt.Fprintf(text, "free thread=%d addr=%d\n", p, slot+1)
			size = 0
		}
		live[p] += size - sizes[p][slot]
		sizes[p][slot], peak[p] = size, max(peak[p], live[p])
	}
	r := reportOn(t, write(t, "x.txt", text.String()+"end\n"), "--process", "all")
	var copied uint64
	for _, p := range r.Processes {
		testkit.Equal(t, fmt.Sprint("process ", p.ID), []uint64{p.PeakBytes, p.LeakedBytes}, []uint64{peak[p.ID], live[p.ID]})
		want.PeakBytes, want.LeakedBytes, copied = want.PeakBytes+peak[p.ID], want.LeakedBytes+live[p.ID], copied+*p.BytesCopied
	}
	s, site := r.Summary, r.Sites.Peak[0]
	sums := []uint64{want.Allocs, want.Reallocs, want.PeakBytes, want.LeakedBytes}
	testkit.Equal(t, "summary", []uint64{s.Allocs, s.Reallocs, s.PeakBytes, s.LeakedBytes}, sums)
	testkit.Equal(t, "the one site", []uint64{site.Allocs, site.Reallocs, site.PeakBytes, site.LeakedBytes}, sums)
	testkit.Equal(t, "growers", []uint64{r.Growers.InPlace + r.Growers.Moved, r.Growers.BytesCopied}, []uint64{want.Reallocs, copied})
}

func TestRunReportsOnTheLargestProcess(t *testing.T) {
	t.Parallel()
	o := run(t, heaptape, "run", "--", "bash", "-c", "for i in {1..500}; do x=$i; done; dd if=/dev/zero of=/dev/null bs=8M count=1; true")
	testkit.Contains(t, o.stderr, "--process largest", "Findings for dd", "The heap peaks at 8.0")
}
