package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/internal/workload"
)

const sampleFlag = "--sample=512KiB"

// onJemalloc runs a command on jemalloc, with its profiler off or on. That samples every 512 KiB too.
func onJemalloc(profiling bool, command []string) []string {
	return slices.Concat([]string{"env", "LD_PRELOAD=libjemalloc.so.2", fmt.Sprint("MALLOC_CONF=abort_conf:true,prof:", profiling)}, command)
}

// sample leaves out the recorder's own start and end, which a long run does not feel.
func (b *bench) sample() {
	header("Workload", "Plain", "`--sample` ×", "Added ns per call", "jemalloc's `prof:true` ×")
	nothing := []string{"/bin/true"}
	b.workloads(true, func(name string, command []string) {
		execute(b.recording("ours", command)...)
		calls, _ := b.count("ours")
		costs := b.interleave(b.runs, command, b.recording("ours", command, sampleFlag), b.recording("ours", nothing, sampleFlag),
			onJemalloc(false, command), onJemalloc(true, command))
		plain, sampled := costs[0].wall, costs[1].wall-costs[2].wall
		row(name, units.Duration(plain), ratio(sampled, plain), fmt.Sprintf("%.1f", float64(sampled-plain)/float64(calls)), ratio(costs[4].wall, costs[3].wall))
	})
}

var instructionTotal = regexp.MustCompile(`(?m)^summary: (\d+)`)

// instructions counts those of the program's own process, under cachegrind.
func (b *bench) instructions() {
	header("Workload", "Instructions", "Added by `--sample`", "For each call", "Added by jemalloc's `prof:true`")
	count := func(command []string) float64 {
		execute(command...)
		return must(strconv.ParseFloat(string(instructionTotal.FindSubmatch(must(os.ReadFile(b.path("counts"))))[1]), 64))
	}
	b.workloads(true, func(name string, command []string) {
		if name == "node" { // what its JIT compiles depends on timing, so no two counts agree
			return
		}
		execute(b.recording("ours", command)...)
		calls, _ := b.count("ours")
		command = slices.Concat([]string{"valgrind", "--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=" + b.path("counts")}, command)
		plain, sampled := count(command), count(b.recording("ours", command, sampleFlag))
		off, on := count(onJemalloc(false, command)), count(onJemalloc(true, command))
		row(name, fmt.Sprintf("%.2f G", plain/1e9), fmt.Sprintf("%.2f%%", 100*(sampled/plain-1)),
			fmt.Sprintf("%.1f", (sampled-plain)/float64(calls)), fmt.Sprintf("%.2f%%", 100*(on/off-1)))
	})
}

// forever measures the recorder's own memory when it writes no trace.
func (b *bench) forever() {
	header("`--http --no-trace`", "Peak RSS, 100 million calls", "1,000 million")
	for _, interval := range []string{"512KiB", "0"} {
		flags := []string{"--sample=" + interval}
		cells := slices.Clone(flags)
		for _, calls := range []int{100_000_000, 1_000_000_000} {
			command := slices.Concat([]string{b.heaptape, "record", "--http=127.0.0.1:0", "--no-trace"}, flags, []string{"--"}, must(workload.Loop(b.directory, 1, calls)))
			cells = append(cells, units.Bytes(peakOf(command, "VmHWM")))
		}
		row(cells...)
	}
}
