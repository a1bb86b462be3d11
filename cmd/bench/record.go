package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/units"
	"golang.org/x/sys/unix"
)

// count returns the number of calls in a trace, and its size.
func (b *bench) count(name string) (calls, size uint64) {
	file := must(os.Open(b.path(name)))
	defer file.Close()
	reader := must(trace.NewReader(file))
	defer reader.Close()
	for reader.Scan() {
		for _, event := range reader.Events() {
			if event.Kind <= trace.Free {
				calls++
			}
		}
	}
	return must(calls, reader.Err()), uint64(must(file.Stat()).Size())
}

func (b *bench) record() {
	header("Workload", "Calls", "Plain", "heaptape ×", "heaptrack ×", "Added wall, ours / theirs", "Added ns per call",
		"CPU, heaptape ×", "CPU, heaptrack ×", "Paused ×", "Bytes per call", "heaptrack's")
	var perCall []float64
	b.workloads(true, func(name string, command []string) {
		costs := b.interleave(b.runs, command, b.recording("ours", command), b.heaptracking("theirs", command), b.recording("off", command, "--paused"))
		plain, ours, theirs, paused := costs[0], costs[1], costs[2], costs[3]
		calls, size := b.count("ours")
		perCall = append(perCall, float64(size)/float64(calls))
		row(name, units.Count(calls), units.Duration(plain.wall), ratio(ours.wall, plain.wall), ratio(theirs.wall, plain.wall),
			ratio(ours.wall-plain.wall, theirs.wall-plain.wall), fmt.Sprint(int64(ours.wall-plain.wall)/int64(calls)),
			ratio(ours.cpu, plain.cpu), ratio(theirs.cpu, plain.cpu), ratio(paused.wall, plain.wall),
			ratio(size, calls), ratio(uint64(must(os.Stat(b.path("theirs.zst"))).Size()), calls))
	})
	slices.Sort(perCall)
	fmt.Printf("\nMedian bytes per call: %.2f\n", (perCall[(len(perCall)-1)/2]+perCall[len(perCall)/2])/2)
}

func (b *bench) startup() {
	program := []string{"/bin/true"}
	costs := b.interleave(10*b.runs, b.recording("ours", program), b.heaptracking("theirs", program))
	header("Recording", "heaptape", "heaptrack", "Ours / theirs")
	row("`true`", units.Duration(costs[0].wall), units.Duration(costs[1].wall), ratio(costs[0].wall, costs[1].wall))
}

// drain divides each program's calls by the processor time that the recorder's own process took.
func (b *bench) drain() {
	header("Workload", "Calls a second, as recorded", "Calls drained in a second of the recorder's time", "Such cores that one can follow")
	b.workloads(true, func(name string, command []string) {
		var own time.Duration
		c, _ := watch(b.recording("ours", command), func(pid int) { own = processorTime(pid) })
		calls, _ := b.count("ours")
		row(name, fmt.Sprintf("%.1f M", float64(calls)/c.wall.Seconds()/1e6), fmt.Sprintf("%.1f M", float64(calls)/own.Seconds()/1e6), fmt.Sprintf("%.1f", float64(c.cpu-own)/float64(own)))
	})
}

// processorTime waits for a child to end, and returns its time without its descendants'.
func processorTime(pid int) time.Duration {
	const userTime, systemTime, tick = 11, 12, 10 * time.Millisecond // fields after the name
	unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
	_, rest, _ := strings.Cut(string(must(os.ReadFile(procfs.Path(pid, "stat")))), ") ")
	fields := strings.Fields(rest)
	return tick * time.Duration(must(strconv.Atoi(fields[userTime]))+must(strconv.Atoi(fields[systemTime])))
}
