package main

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// churn allocates live blocks, and then replaces one at random until it has made enough calls.
// Freed addresses are used again, the latest first.
func churn(calls, live int, emit func(free bool, addr uint64)) {
	random, place := rand.New(rand.NewPCG(1, 1)), func(i int) uint64 { return 0x55d0_0000_0008 + uint64(i/31*4096+i%31*128) }
	blocks := make([]uint64, live)
	for i := range blocks {
		blocks[i] = place(i)
		emit(false, blocks[i])
	}
	for spare := place(live); calls > live; calls -= 2 {
		i := random.IntN(live)
		emit(false, spare)
		emit(true, blocks[i])
		blocks[i], spare = spare, blocks[i]
	}
}

func (b *bench) check() {
	const lines = 30_000_000
	header("Live blocks", "Lines", "Time", "Lines a second")
	for _, live := range []int{1000, 1_000_000} {
		file := must(os.Create(b.path("af.txt")))
		out := bufio.NewWriterSize(file, 1<<20)
		churn(lines, live, func(free bool, addr uint64) {
			line := append(out.AvailableBuffer(), "a 0x"...)
			if free {
				line[0] = 'f'
			}
			out.Write(append(strconv.AppendUint(line, addr, 16), '\n'))
		})
		must(0, out.Flush())
		file.Close()
		wall := b.interleave(b.runs, []string{b.heaptape, "check", file.Name()})[0].wall
		rate := lines / wall.Seconds()
		row(units.Count(live), units.Count(lines), units.Duration(wall), units.Count(int(rate/1e5)*1e5))
	}
}

func (b *bench) report() {
	header("Workload", "`report`", "heaptrack_print", "Ours / theirs")
	b.workloads(false, func(name string, command []string) {
		execute(b.recording("ours", command)...)
		execute(b.heaptracking("theirs", command)...)
		costs := b.interleave(b.runs, []string{b.heaptape, "report", b.path("ours")}, []string{"heaptrack_print", b.path("theirs.zst")})
		row(name, units.Duration(costs[0].wall), units.Duration(costs[1].wall), ratio(costs[0].wall, costs[1].wall))
	})
}

// churnTrace writes a trace, and returns its path.
func (b *bench) churnTrace(calls, live int) string {
	file := must(os.Create(b.path(fmt.Sprint("churn-", calls, "-", live))))
	defer file.Close()
	w := trace.NewWriter(file, &trace.Catalog{Processes: []trace.Process{{}}, Threads: []trace.Thread{{Process: 1}}})
	var time int64
	churn(calls, live, func(free bool, addr uint64) {
		e := trace.Event{Kind: trace.Malloc, Thread: 1, Time: time / 10, Addr: addr, Size: 64}
		time++
		if free {
			e.Kind, e.Size = trace.Free, 0
		}
		w.Write(e)
	})
	must(0, w.Close())
	return file.Name()
}

func (b *bench) scaling() {
	const few, many = 100_000, 4_100_000
	short, long, wide := b.churnTrace(10_000_000, few), b.churnTrace(100_000_000, few), b.churnTrace(10_000_000, many)
	header("Command", "10 million calls", "100 million", "Peak RSS, 10 million", "100 million", "Bytes per live block")
	for _, verb := range []string{"report", "check"} {
		costs := b.interleave(min(b.runs, 2), []string{b.heaptape, verb, short}, []string{b.heaptape, verb, long})
		rss := func(path string) uint64 { return peakOf([]string{b.heaptape, verb, path}, "VmHWM") }
		row("`"+verb+"`", units.Duration(costs[0].wall), units.Duration(costs[1].wall), units.Bytes(rss(short)), units.Bytes(rss(long)),
			fmt.Sprint((rss(wide)-rss(short))/(many-few)))
	}
}

func (b *bench) tune() {
	header("Workload", "`tune --runs 0`", "`report`", "tune / report", "Recommendation")
	b.workloads(false, func(name string, command []string) {
		execute(b.recording("ours", command)...)
		costs := b.interleave(b.runs, []string{b.heaptape, "tune", "--runs=0", b.path("ours")}, []string{b.heaptape, "report", b.path("ours")})
		advice, _, _ := strings.Cut(result[report.Tuning](b, "tune", "--runs=0", b.path("ours")).Reason, ":")
		row(name, units.Duration(costs[0].wall), units.Duration(costs[1].wall), ratio(costs[0].wall, costs[1].wall), advice)
	})
}
