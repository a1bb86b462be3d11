package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/units"
)

// rust measures the two case studies. The first run builds Zebra, which takes half an hour.
func (b *bench) rust() {
	built := workloadCache() + "/"
	programs := []struct {
		name            string
		driver, command []string
	}{
		{"simd-json", nil, []string{built + "release/simd-json-workload"}},
		{"zebra", []string{"testdata/workloads/zebra/drive.sh", "300"}, []string{built + "bin/zebrad"}},
	}
	var traces []string
	header("Program", "Calls", "Plain", "heaptape ×", "heaptrack ×", "CPU, heaptape ×", "CPU, heaptrack ×", "Trace", "heaptrack's", "`report`", "heaptrack_print", "`report`, no cache of names")
	for _, p := range programs {
		if !strings.Contains(p.name, b.only) {
			continue
		}
		execute("env", "HEAPTAPE="+b.heaptape, "testdata/workloads/"+p.name+"/record.sh", b.path(p.name))
		costs := b.interleave(b.runs, slices.Concat(p.driver, p.command), slices.Concat(p.driver, b.recording(p.name, p.command)),
			slices.Concat(p.driver, b.heaptracking("theirs", p.command)),
			[]string{b.heaptape, "report", b.path(p.name)}, []string{"heaptrack_print", b.path("theirs.zst")},
			[]string{"env", "XDG_CACHE_HOME=/dev/null", b.heaptape, "report", b.path(p.name)})
		execute(b.heaptape, "check", b.path(p.name))
		calls, size := b.count(p.name)
		row(p.name, units.Count(calls), units.Duration(costs[0].wall), ratio(costs[1].wall, costs[0].wall), ratio(costs[2].wall, costs[0].wall),
			ratio(costs[1].cpu, costs[0].cpu), ratio(costs[2].cpu, costs[0].cpu), units.Bytes(size),
			units.Bytes(uint64(must(os.Stat(b.path("theirs.zst"))).Size())), units.Duration(costs[3].wall), units.Duration(costs[4].wall), units.Duration(costs[5].wall))
		traces = append(traces, p.name)
	}
	fmt.Println()
	header("Trace", "Allocator", "ns per call", "Spread", "Peak RSS", "Page tables")
	for _, name := range traces {
		for _, t := range b.replayed(b.path(name), slices.Concat([]string{"smalloc"}, natives, designs[1:]), "--runs", fmt.Sprint(b.runs)) {
			row(name, t.Name, nsPerCall(t), units.Short(t.NsPerOpMin)+"–"+units.Short(t.NsPerOpMax), units.Bytes(t.PeakRSSBytes), units.Bytes(t.PageTableBytes))
			name = ""
		}
	}
}
