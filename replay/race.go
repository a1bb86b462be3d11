package replay

import (
	"cmp"
	"math"
	"slices"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// race makes all the runs. Each round starts with the next contender, so that a drift in the
// machine's speed falls on all alike.
func race(contenders, baselines []*contender, template pass, options Options) {
	all, rounds := slices.Concat(contenders, baselines), max(options.Runs, 1)
	paced := options.Speed > 0
	total := rounds
	if options.Latency && !paced {
		total++
	}
	for round := range total {
		for i := range all {
			if options.Progress != nil {
				options.Progress(round*len(all)+i, total*len(all))
			}
			c, p := all[(round+i)%len(all)], template
			if c.Error != "" {
				continue
			}
			if c.baseline == nil {
				p.touch = touchNone
			}
			if paced || round == rounds {
				c.calls = cmp.Or(c.calls, &latencies{})
				p.mode, p.after = modeLatency, c.calls.add
			}
			if paced && c.baseline == nil {
				p.before = skipSleeps
			}
			if m, err := p.run(c.command()); err != nil {
				c.Error = err.Error()
			} else if round < rounds {
				c.runs = append(c.runs, m)
			}
		}
	}
}

func skipSleeps(memory *batchMemory, _ []origin) {
	for i := range memory.op[:memory.ops] {
		if o := &memory.op[i]; o.kind() == opSleep {
			o.size = 0
		}
	}
}

// latencies gathers the times that a runner wrote over its ops, by kind.
type latencies struct {
	histograms [opSleep + 1]*hdrhistogram.Histogram
	most       [opSleep + 1]int64
	sum, calls uint64
}

func (l *latencies) add(memory *batchMemory) {
	const hour = 3600e9
	for _, o := range memory.op[:memory.ops] {
		kind := o.kind()
		if kind == opWait || kind > opSleep {
			continue
		}
		if l.histograms[kind] == nil {
			l.histograms[kind] = hdrhistogram.New(1, hour, 3)
		}
		l.histograms[kind].RecordValue(min(int64(o.size), hour))
		if l.most[kind] = max(l.most[kind], int64(o.size)); kind != opSleep {
			l.sum, l.calls = l.sum+o.size, l.calls+1
		}
	}
}

func (l *latencies) of(kind int) Latency {
	h, most := l.histograms[kind], l.most[kind]
	at := func(percent float64) int64 { return min(h.ValueAtQuantile(percent), most) }
	return Latency{uint64(h.TotalCount()), at(50), at(99), at(99.9), most}
}

func median(runs []measurement, figure func(measurement) uint64) uint64 {
	var values []uint64
	for _, m := range runs {
		values = append(values, figure(m))
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func (c *contender) summarise(calls uint64, paced bool) {
	if c.Error == "" && c.baseline.Error != "" {
		c.Error = "its runner failed with no allocator: " + c.baseline.Error
	}
	if c.Error != "" {
		return
	}
	perOp := func(ns, ops uint64) float64 { return math.Round(100*float64(ns)/float64(ops)) / 100 }
	elapsed := func(m measurement) uint64 { return m.elapsed }
	net := func(figure func(measurement) uint64) uint64 {
		return less(median(c.runs, figure), median(c.baseline.runs, figure))
	}
	byTime := func(a, b measurement) int { return cmp.Compare(a.elapsed, b.elapsed) }

	c.Ops, c.Runs, c.WallNs = calls, len(c.runs), median(c.runs, elapsed)
	c.NsPerOp, c.HarnessNsPerOp = perOp(c.WallNs, calls), perOp(median(c.baseline.runs, elapsed), calls)
	c.NsPerOpMin, c.NsPerOpMax = perOp(slices.MinFunc(c.runs, byTime).elapsed, calls), perOp(slices.MaxFunc(c.runs, byTime).elapsed, calls)
	c.PeakRSSBytes = net(func(m measurement) uint64 { return m.rss })
	c.PageTableBytes = net(func(m measurement) uint64 { return m.pageTables })
	c.PageFaults = net(func(m measurement) uint64 { return m.faults })
	typical := slices.SortedFunc(slices.Values(c.runs), byTime)[len(c.runs)/2]
	if c.Failed = typical.failed; typical.atEnd != nil {
		if c.Counters = typical.atEnd.Counters; typical.atEnd.Columns != nil {
			c.Table = &Table{typical.atEnd.Columns, typical.atEnd.Rows}
		}
	}
	if c.calls == nil {
		return
	}
	c.Latency = map[string]Latency{"clock": c.baseline.calls.of(slices.IndexFunc(c.calls.histograms[:], func(h *hdrhistogram.Histogram) bool { return h != nil }))}
	for kind, name := range []string{opAlloc: "malloc", opFree: "free", opRealloc: "realloc", opZeroed: "calloc"} {
		if c.calls.histograms[kind] != nil {
			c.Latency[name] = c.calls.of(kind)
		}
	}
	if paced { // the wall time is the recording's, so the calls' own times stand for the allocator's
		late := c.calls.of(opSleep)
		c.Late, c.HarnessNsPerOp = &late, perOp(c.baseline.calls.sum, c.baseline.calls.calls)
		c.NsPerOp = perOp(c.calls.sum, c.calls.calls)
		c.NsPerOpMin, c.NsPerOpMax = c.NsPerOp, c.NsPerOp
	}
}

// judge compares each allocator with the fastest, net of their runners' costs. It is slower only if
// its best run is behind the fastest's worst, and its median by more than 3%.
func judge(timings []Timing) {
	var ran []*Timing
	for i := range timings {
		if timings[i].Error == "" && timings[i].Runs > 1 {
			ran = append(ran, &timings[i])
		}
	}
	if len(ran) < 2 {
		return
	}
	best := slices.MinFunc(ran, func(a, b *Timing) int { return cmp.Compare(a.NsPerOp-a.HarnessNsPerOp, b.NsPerOp-b.HarnessNsPerOp) })
	best.Verdict = "fastest"
	for _, t := range ran {
		runners := t.HarnessNsPerOp - best.HarnessNsPerOp
		if t.NsPerOpMin-runners > best.NsPerOpMax && t.NsPerOp-runners > 1.03*best.NsPerOp {
			t.Verdict = "slower"
		} else if t != best {
			t.Verdict, best.Verdict = "tie", "tie"
		}
	}
}
