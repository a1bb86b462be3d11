package history

import (
	"slices"

	"github.com/heaptape/heaptape/internal/blocks"
)

// A site grows if its *floor* keeps rising. The floor at some moment is the least that the site holds from then on,
// so it takes no notice of a burst or a sawtooth. Start-up data lifts it once, and a cache until that is full.

// Shortest is the least time in which growth is looked for, in microseconds.
const Shortest = 1_000_000

const fewestSpans = 16

// A Stretch is the spans that show whether a process grows.
type Stretch struct {
	*History
	From, To int

	mayShutDown bool // the process ended, so a fall at the end may be its tidying up
	interval    blocks.Interval
	smallest    int64 // that a site must gain in the second half
}

// Stretch leaves out the spans before the latest gap, and up to a third at the end if the program was idle in
// those: a leak stops when the work does. It is not ok if too little is left.
func (h *History) Stretch(hasEnded bool, interval blocks.Interval) (s Stretch, ok bool) {
	s = Stretch{History: h, To: len(h.Spans), mayShutDown: hasEnded, interval: interval}
	if h.HasGap {
		s.From = int((h.Gap - h.Start) / h.Width)
	}
	if h.End-max(h.Start, h.Gap) < Shortest || s.To-s.From < fewestSpans {
		return s, false
	}
	var calls []uint64
	var live, most int64
	for _, span := range h.Spans {
		for _, c := range span.Changes {
			live += c.Live
		}
		calls, most = append(calls, span.Calls), max(most, live)
	}
	s.smallest = max(8<<10, most/2000)

	busy := slices.Sorted(slices.Values(calls[s.From:]))[(s.To-s.From)/2]
	isIdle := func(span int) bool { return 50*calls[span] < busy }
	end := s.To
	for tidying := 1; hasEnded && tidying <= 2; tidying++ { // it may have woken only to shut down
		if isIdle(s.To-tidying-1) && isIdle(s.To-tidying-2) && isIdle(s.To-tidying-3) {
			end = s.To - tidying
		}
	}
	for end > s.From && isIdle(end-1) {
		end--
	}
	if 3*(s.To-end) <= s.To-s.From {
		s.To = end
	}
	return s, true
}

// A Rise is growth that has been found.
type Rise struct {
	Bytes     uint64 // that the site held at the top
	PerSecond float64
	From, To  int   // the spans between which it was measured
	Gain      int64 // between those
}

// Grows judges one site.
func (s Stretch) Grows(series *Series) (Rise, bool) {
	live := series.Live[s.From:s.To]
	if s.mayShutDown {
		live = beforeShutdown(live)
	}
	floor := slices.Clone(live)
	for i := len(floor) - 2; i >= 0; i-- {
		floor[i] = min(floor[i], floor[i+1])
	}
	last := len(live) - 1
	var deepestFall int64
	for i := last / 8; i <= last; i++ {
		deepestFall = max(deepestFall, live[i]-floor[i])
	}
	// The floor at the very end is all that the site holds, with whatever it was about to free.
	from, to := last/2, last-last/16
	smallest := s.smallest + int64(4*uint64(s.interval)+s.interval.Scatter(uint64(floor[from])))
	if !isSteady(floor[:to+1], deepestFall, smallest) {
		from, to = last/16, last
		if !isStaircase(floor, deepestFall, smallest, series.Reallocs) {
			return Rise{}, false
		}
	}
	gain := floor[to] - floor[from]
	seconds := float64(int64(to-from)*s.Width) / 1e6
	return Rise{uint64(live[last]), float64(gain) / seconds, s.From + from, s.From + to, gain}, true
}

// beforeShutdown cuts a series where it falls from its top, if that is in its last sixth. A fall like those
// that came just before is no shutdown.
func beforeShutdown(live []int64) []int64 {
	tail := len(live) - len(live)/6 - 1
	var usualFall int64
	for i := len(live) / 2; i < tail; i++ {
		usualFall = max(usualFall, live[i]-live[i+1])
	}
	top, end := slices.Max(live[tail:]), len(live)
	for live[end-1] < top-2*usualFall {
		end--
	}
	return live[:end]
}

// isSteady wants a gain in at least three of the last four eighths, that is not dying away.
func isSteady(floor []int64, deepestFall, smallest int64) bool {
	at := func(eighth int) int64 { return floor[(len(floor)-1)*eighth/8] }
	second, third, fourth := at(4)-at(2), at(6)-at(4), at(8)-at(6) // quarters
	rising := 0
	for eighth := 4; eighth < 8; eighth++ {
		if 16*(at(eighth+1)-at(eighth)) >= third+fourth {
			rising++
		}
	}
	isLastTooth := 2*deepestFall > third+fourth && 4*second < third
	isDyingAway := 10*fourth < 3*(second+third) || 8*(at(8)-at(7)) < fourth
	return third+fourth >= max(smallest, deepestFall*2/3) && rising >= 3 && !isDyingAway && !isLastTooth
}

// isStaircase wants at least three steps after start-up, with the next not yet overdue. A buffer that doubles
// waits twice as long for each.
func isStaircase(floor []int64, deepestFall, smallest int64, reallocs bool) bool {
	last := len(floor) - 1
	var steps []int
	for i := max(last/16, 1); i <= last; i++ {
		if 20*(floor[i]-floor[i-1]) >= floor[last]-floor[last/16] && floor[i] > floor[i-1] {
			steps = append(steps, i)
		}
	}
	gain := floor[last] - floor[last/16]
	if len(steps) < 3 || gain < 2*smallest || gain < 2*deepestFall || steps[0] > last/3 {
		return false
	}
	newest, before := steps[len(steps)-1], steps[len(steps)-2]
	height, heightBefore := floor[newest]-floor[newest-1], floor[before]-floor[before-1]
	if before < newest/3 || newest == before+1 || 2*height < heightBefore {
		return false
	} else if reallocs && 4*height > 5*heightBefore {
		return 10*(last-newest) <= 22*(newest-before)
	}
	return 10*(last-newest) <= 12*(newest-before) && 4*newest >= 3*last
}

// MayBeTurnover says whether RSS rose too little to bear a rise out. Where the trace lacks older blocks, new
// ones that take their places look like growth.
func (s Stretch) MayBeTurnover(r Rise) bool {
	const slack = 128 << 10
	before, after := int64(s.Spans[r.From].RSS), int64(s.Spans[r.To].RSS)
	return before > 0 && r.Gain > 2*max(0, after-before)+slack
}
