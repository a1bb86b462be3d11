package timing

import (
	"github.com/HdrHistogram/hdrhistogram-go"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// latencies gathers the times that a runner wrote over its ops, by kind.
type latencies struct {
	histograms [protocol.OpKinds]*hdrhistogram.Histogram
	most       [protocol.OpKinds]int64
	sum, calls uint64
}

func (l *latencies) add(memory *protocol.Batch) {
	const hour = 3600e9
	for _, o := range memory.Op[:memory.Ops] {
		kind := o.Kind()
		if !o.IsCall() && kind != protocol.OpSleep {
			continue
		}
		if l.histograms[kind] == nil {
			l.histograms[kind] = hdrhistogram.New(1, hour, 3)
		}
		l.histograms[kind].RecordValue(min(int64(o.Size), hour))
		l.most[kind] = max(l.most[kind], int64(o.Size))
		if kind != protocol.OpSleep {
			l.sum, l.calls = l.sum+o.Size, l.calls+1
		}
	}
}

func (l *latencies) of(kind int) Latency {
	h, most := l.histograms[kind], l.most[kind]
	at := func(percent float64) int64 { return min(h.ValueAtQuantile(percent), most) }
	return Latency{uint64(h.TotalCount()), at(50), at(99), at(99.9), most}
}
