package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/replay"
)

var natives = []string{"glibc", "jemalloc", "mimalloc", "tcmalloc"}

var designs = []string{"smalloc", "kingsley", "pageslab", "magazine", "buddy"}

// result runs one of heaptape's commands for its JSON.
func result[T any](b *bench, arguments ...string) (value T) {
	_, output := watch(slices.Concat([]string{b.heaptape}, arguments, []string{"--format", "json"}), func(int) {})
	return must(value, json.Unmarshal(output, &value))
}

func (b *bench) replayed(trace string, allocators []string, flags ...string) []replay.Timing {
	timings := result[replay.Result](b, append([]string{"replay", trace, "--allocator", strings.Join(allocators, ",")}, flags...)...).Allocators
	for _, t := range timings {
		if t.Error != "" {
			must(0, fmt.Errorf("%s: %s", t.Name, t.Error))
		}
	}
	return timings
}

func (b *bench) allocators() {
	names := append([]string{"smalloc"}, natives...)
	header(slices.Concat([]string{"ns per call"}, names, []string{"Go harness", "C harness"})...)
	b.workloads(true, func(name string, command []string) {
		execute(b.recording("ours", command)...)
		cells, timings := []string{name}, b.replayed(b.path("ours"), names, "--runs", fmt.Sprint(b.runs))
		for _, t := range timings {
			cells = append(cells, nsPerCall(t))
		}
		row(append(cells, units.Short(timings[0].HarnessNsPerOp), units.Short(timings[1].HarnessNsPerOp))...)
	})
}

func (b *bench) designs() {
	header("Trace", "Design", "ns per call", "Peak RSS", "Rounding", "Metadata", "Free but held")
	b.workloads(false, func(name string, command []string) {
		execute(b.recording("ours", command)...)
		for _, t := range b.replayed(b.path("ours"), designs, "--runs", fmt.Sprint(b.runs)) {
			if name != "" {
				name += " (" + units.Bytes(t.Breakdown.RequestedBytes) + ")"
			}
			row(name, t.Name, nsPerCall(t), units.Bytes(t.PeakRSSBytes), units.Bytes(t.Breakdown.RoundingBytes),
				units.Bytes(t.Breakdown.MetadataBytes), units.Bytes(t.Breakdown.FreeHeldBytes))
			name = ""
		}
	})
}

// nsPerCall stars the fastest, and those that tie with it.
func nsPerCall(t replay.Timing) string {
	return units.Short(t.NsPerOp) + map[string]string{"fastest": " ★", "tie": " ★"}[t.Verdict]
}
