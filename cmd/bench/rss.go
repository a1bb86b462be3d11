package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/internal/workload"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
)

// This file sets what heaptape says of resident memory beside real runs.

func mib(bytes uint64) string { return fmt.Sprintf("%.1f", float64(bytes)/(1<<20)) }

func (b *bench) residents(visit func(name string, command []string)) {
	for _, name := range slices.Concat(workload.Real, workload.Buffered, workload.Servers) {
		if strings.Contains(name, b.only) {
			command := must(workload.Command(name, b.directory, 100))
			execute(b.recording("ours", command)...)
			visit(name, command)
		}
	}
}

// A realRun is a program's anonymous memory, which leaves out its code and files. Its stacks and
// static data stay in.
type realRun struct {
	peak, mean uint64
	wall       time.Duration
}

// really returns the middle one of three runs, by their peaks.
func really(environment, command []string) realRun {
	var runs []realRun
	for range 3 {
		var run realRun
		var samples uint64
		took, _ := watch(slices.Concat([]string{"env"}, environment, command), func(pid int) {
			for size := uint64(1); size > 0; time.Sleep(time.Millisecond) {
				size = procfs.Status(pid).Bytes("RssAnon")
				run.peak, run.mean, samples = max(run.peak, size), run.mean+size, samples+1
			}
		})
		runs = append(runs, realRun{run.peak, run.mean / samples, took.wall})
	}
	slices.SortFunc(runs, func(a, b realRun) int { return int(a.peak) - int(b.peak) })
	return runs[1]
}

func (b *bench) prediction() {
	header(slices.Concat([]string{"Replayed / real, in MiB"}, natives)...)
	b.residents(func(name string, command []string) {
		cells := []string{name}
		for _, t := range b.replayed(b.path("ours"), natives, "--runs=3") {
			real := really([]string{"LD_PRELOAD=" + t.Library}, command).peak
			cells = append(cells, fmt.Sprintf("%s / %s = %s", mib(t.PeakRSSBytes), mib(real), ratio(t.PeakRSSBytes, real)))
		}
		row(cells...)
	})
}

func (b *bench) parts() {
	header("At the peak, in MiB", "Live", "Pinned", "Free", "Mapped", "Stacks", "Files", "Other", "Total", "Plain run's", "Other, at the peak", "At the end")
	b.residents(func(name string, command []string) {
		rss := result[report.Report](b, "report", b.path("ours")).RSS
		p := rss.Peak
		row(name, mib(p.HeapLiveBytes), mib(p.HeapPinnedBytes), mib(p.HeapFreeBytes), mib(p.MappedBytes), mib(p.StackBytes), mib(p.FileBytes),
			mib(p.OtherBytes), mib(p.TotalBytes), mib(peakOf(command, "VmHWM")),
			units.Percent(p.OtherBytes, p.TotalBytes), units.Percent(rss.End.OtherBytes, rss.End.TotalBytes))
	})
}

func (b *bench) advice() {
	header("Program", "Recommended", "Peak before", "Predicted", "Real", "Mean before", "Predicted", "Real", "Real time, after / before")
	b.residents(func(name string, command []string) {
		r := result[replay.Result](b, "replay", b.path("ours"), "--sweep")
		if r.Recommended.Name == r.Allocators[0].Name {
			row(name, "No change", "", "", "", "", "", "", "")
			return
		}
		best := r.Allocators[slices.IndexFunc(r.Allocators, func(t replay.Timing) bool { return t.Name == r.Recommended.Name })]
		before, after := really(nil, command), really(r.Recommended.Environment, command)
		row(name, "`"+best.Name+"`", mib(before.peak), mib(best.PeakRSSBytes), mib(after.peak),
			mib(before.mean), mib(best.MeanRSSBytes), mib(after.mean), ratio(after.wall, before.wall))
	})
}

// smalloc records Rust programs on glibc, and runs the same on the smmalloc crate.
func (b *bench) smalloc() {
	header("Peak, in MiB", "Threads", "Real", "Replayed", "Model", "Its range", "Replayed with huge pages", "Computed")
	for _, words := range [][]string{
		{"simd-json"}, {"churn", "4", "9", "0"}, {"churn", "4", "9", "30"}, {"churn", "12", "3", "90"}, {"churn", "36", "1", "30"},
	} {
		program := func(flags ...string) []string {
			return append([]string{cargoBuild(words[0], flags...) + words[0] + "-workload"}, words[1:]...)
		}
		real := really(nil, program("--features=smmalloc")).peak
		execute(b.recording("ours", program())...)
		model := result[report.Report](b, "report", b.path("ours")).Summary
		replayed := b.replayed(b.path("ours"), []string{"smalloc", "smalloc:huge_pages=1"}, "--runs=3")
		row(strings.Join(words, " "), fmt.Sprint(model.Threads), mib(real), mib(replayed[0].PeakRSSBytes), mib(model.ResidentBytes),
			mib(model.ResidentLowBytes)+" to "+mib(model.ResidentHighBytes), mib(replayed[1].PeakRSSBytes),
			mib(result[report.Tuning](b, "tune", b.path("ours"), "--runs=0").Current.HugePageBytes))
	}
}
