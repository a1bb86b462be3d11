package timing

import (
	"cmp"
	"math"
	"slices"

	"github.com/HdrHistogram/hdrhistogram-go"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

func median(runs []measurement, figure func(measurement) uint64) uint64 {
	var values []uint64
	for _, m := range runs {
		values = append(values, figure(m))
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// summarise fills in the Timing from the runs.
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
	c.NsPerOpMin = perOp(slices.MinFunc(c.runs, byTime).elapsed, calls)
	c.NsPerOpMax = perOp(slices.MaxFunc(c.runs, byTime).elapsed, calls)
	c.PeakRSSBytes = net(func(m measurement) uint64 { return m.rss })
	c.MeanRSSBytes = net(func(m measurement) uint64 { return m.meanRSS })
	c.FinalRSSBytes = net(func(m measurement) uint64 { return m.anonymous })
	c.PeakRSSBytes = max(c.PeakRSSBytes, c.FinalRSSBytes, c.MeanRSSBytes) // the kernel's high-water mark lags a little
	c.PageTableBytes = net(func(m measurement) uint64 { return m.pageTables })
	c.PageFaults = net(func(m measurement) uint64 { return m.faults })
	typical := slices.SortedFunc(slices.Values(c.runs), byTime)[len(c.runs)/2]
	c.Failed = typical.failed
	if typical.atEnd != nil {
		c.Counters = typical.atEnd.Counters
		if typical.atEnd.Columns != nil {
			c.Table = &Table{typical.atEnd.Columns, typical.atEnd.Rows}
		}
	}
	if c.calls == nil {
		return
	}
	// Any kind of call to the idle allocator shows what reading the clock costs.
	anyKind := slices.IndexFunc(c.calls.histograms[:], func(h *hdrhistogram.Histogram) bool { return h != nil })
	c.Latency = map[string]Latency{"clock": c.baseline.calls.of(anyKind)}
	names := []string{protocol.OpAlloc: "malloc", protocol.OpFree: "free", protocol.OpRealloc: "realloc", protocol.OpZeroed: "calloc"}
	for kind, name := range names {
		if c.calls.histograms[kind] != nil {
			c.Latency[name] = c.calls.of(kind)
		}
	}
	if paced { // the wall time is the recording's, so the calls' own times stand for the allocator's
		late := c.calls.of(protocol.OpSleep)
		c.Late, c.HarnessNsPerOp = &late, perOp(c.baseline.calls.sum, c.baseline.calls.calls)
		c.NsPerOp = perOp(c.calls.sum, c.calls.calls)
		c.NsPerOpMin, c.NsPerOpMax = c.NsPerOp, c.NsPerOp
	}
}

// judge compares each allocator with the fastest, net of their runners' costs. It is slower only if
// its best run is behind the fastest's worst, and its median by more than 3%. One that refused a
// request did less work, and is not ranked.
func judge(timings []Timing) {
	var ran []*Timing
	for i := range timings {
		if timings[i].Error == "" && timings[i].Runs > 1 && timings[i].Failed == 0 {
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
