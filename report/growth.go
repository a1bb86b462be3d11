package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report/internal/history"
)

// Growth is a call site whose live bytes keep rising. docs/leaks.md gives the rules.
type Growth struct {
	Function     string  `json:"function"`       // demangled, or module+offset if it has no name
	Bytes        uint64  `json:"bytes"`          // that it held at the end, before any shutdown
	BytesPerHour uint64  `json:"bytes_per_hour"` // lately
	Stack        []Frame `json:"stack"`          // the one that gained most, from the site outwards
	LostBytes    uint64  `json:"lost_bytes"`     // of the site's, if there was a scan
	HeldBy       *Path   `json:"held_by"`        // what keeps that stack's blocks reachable; nil if that is not known
}

// A Trend sums up the growth.
type Trend struct {
	Judged       bool   `json:"judged"`         // the trace has times, and is long enough to show growth
	BytesPerHour uint64 `json:"bytes_per_hour"` // of all the sites
	LimitBytes   uint64 `json:"limit_bytes"`    // on the memory of the process's control group; zero if it had none
	SecondsLeft  uint64 `json:"seconds_left"`   // until the process alone would reach that; zero without growth or a limit
}

// growthAnalysis only gathers. Growth is judged by call site, and so not before the stacks have names.
type growthAnalysis struct {
	*history.History
	interval blocks.Interval
}

func startGrowth(o Options, source *blocks.Source) (analysis, error) {
	return growthAnalysis{&history.History{KeepsCalls: o.explore && !source.Sums()}, source.Interval()}, nil
}

func (a growthAnalysis) Add(batch *heap.Batch)     { a.History.Add(batch, a.interval) }
func (growthAnalysis) needsSteps() bool            { return true }
func (growthAnalysis) addUsage(*heap.Cell, *Usage) {}
func (growthAnalysis) merge(analysis)              {}
func (growthAnalysis) describe(*Report)            {}

func (a growthAnalysis) addTotals(entry *ProcessUsage) {
	if a.End-a.Start >= history.Shortest || a.KeepsCalls {
		entry.history = a.History
	}
}

func (r *Report) describeGrowth() {
	r.Growth = []Growth{}
	for i := range r.Processes {
		p := &r.Processes[i]
		found, judged := r.growthOf(p)
		if !judged {
			continue
		}
		p.GrowthBytesPerHour = new(uint64)
		for _, g := range found {
			*p.GrowthBytesPerHour += g.BytesPerHour
		}
		if p.Described {
			r.Trend.Judged, r.Trend.BytesPerHour = true, r.Trend.BytesPerHour+*p.GrowthBytesPerHour
			r.addGrowth(found)
			r.noteLimit(p)
		}
	}
	slices.SortStableFunc(r.Growth, func(a, b Growth) int { return cmp.Compare(b.BytesPerHour, a.BytesPerHour) })
}

// addGrowth gives a site that grows in several processes one entry.
func (r *Report) addGrowth(found []Growth) {
	for _, g := range found {
		if i := slices.IndexFunc(r.Growth, func(old Growth) bool { return old.Function == g.Function }); i >= 0 {
			old := &r.Growth[i]
			old.Bytes, old.BytesPerHour, old.LostBytes = old.Bytes+g.Bytes, old.BytesPerHour+g.BytesPerHour, old.LostBytes+g.LostBytes
		} else {
			r.Growth = append(r.Growth, g)
		}
	}
}

func (r *Report) noteLimit(p *ProcessUsage) {
	var resident uint64
	for _, span := range p.history.Spans {
		resident = cmp.Or(span.RSS, resident)
	}
	for _, limit := range r.outcome.Catalog.Limits {
		if limit.Process != trace.ProcessID(p.ID) {
			continue
		}
		r.Trend.LimitBytes = limit.Bytes
		if rate := r.Trend.BytesPerHour; rate > 0 {
			left := limit.Bytes - min(limit.Bytes, max(resident, p.LeakedBytes))
			r.Trend.SecondsLeft = max(1, uint64(float64(left)/float64(rate)*3600))
		}
	}
}

func (r *Report) growthOf(p *ProcessUsage) (found []Growth, judged bool) {
	if p.history == nil {
		return nil, false
	}
	stretch, ok := p.history.Stretch(p.hasEnded, r.interval())
	if !ok {
		return nil, false
	}
	hasTurnover := p.history.HasGap && (r.outcome.Inherited > 0 || r.interval() != 0 || !p.Described)
	bySite := history.Sum(p.history, r.sites.site)
	for _, site := range slices.SortedFunc(maps.Keys(bySite), func(a, b *siteEntry) int { return cmp.Compare(a.function, b.function) }) {
		function := site.function
		rise, grows := stretch.Grows(bySite[site])
		if !grows {
			continue
		}
		stack := r.fastestStack(p.history, function, rise)
		g := Growth{Function: function, Bytes: rise.Bytes, BytesPerHour: uint64(3600 * rise.PerSecond)}
		g.Stack, _ = r.sites.stack(stack)
		for _, v := range r.verdicts[trace.ProcessID(p.ID)] {
			if isLost(v) && r.sites.function(v.Stack) == function {
				g.LostBytes += v.Bytes
			} else if v.Stack == stack && v.Root != 0 {
				g.HeldBy = r.pathOf(v)
			}
		}
		if 2*g.LostBytes > g.Bytes { // whatever holds the rest is beside the point
			g.HeldBy = nil
		}
		if rule := r.ruleFor(stack); rule != nil {
			r.suppress(p, rule).BytesPerHour += g.BytesPerHour
		} else if !hasTurnover || 2*g.LostBytes > g.Bytes || !stretch.MayBeTurnover(rise) {
			found = append(found, g)
		} else if p.Described {
			r.doubts = append(r.doubts, fmt.Sprintf("the blocks of %s mount up while RSS does not, so they are taken to replace blocks from before the recording, "+
				"as in a full cache; record for longer, or with --find-leaks, to be sure", symbols.Abbreviate(function)))
		}
	}
	return found, true
}

func (r *Report) fastestStack(h *history.History, function string, rise history.Rise) trace.StackID {
	gains := map[trace.StackID]int64{}
	for _, span := range h.Spans[rise.From+1 : rise.To+1] {
		for _, c := range span.Changes {
			if r.sites.function(c.Stack) == function {
				gains[c.Stack] += c.Live
			}
		}
	}
	return slices.MaxFunc(slices.Sorted(maps.Keys(gains)), func(a, b trace.StackID) int { return cmp.Compare(gains[a], gains[b]) })
}

func (r *Report) growthFindings() []string {
	if len(r.Growth) == 0 {
		return nil
	}
	g, t := r.Growth[0], r.Trend
	text := fmt.Sprintf("%s keeps growing, by %s an hour, and holds %s so far", symbols.SiteName(g.Function, g.Stack), units.Bytes(g.BytesPerHour), units.Bytes(g.Bytes))
	if 2*g.LostBytes > g.Bytes {
		text += ", which the program has lost"
	} else if g.HeldBy != nil {
		text += ", which is reachable from " + g.HeldBy.Root
	}
	text += "."
	if others := len(r.Growth) - 1; others > 0 {
		text += fmt.Sprintf(" With %s, that is %s an hour.", units.Plural(others, "other site"), units.Bytes(t.BytesPerHour))
	}
	if r.Summary.Duration < time.Minute.Microseconds() {
		text += fmt.Sprintf(" That is from only %s of recording.", units.Microseconds(r.Summary.Duration))
	}
	if r.mayBeBuildingUp() {
		text += " A job that gathers its data and then exits looks the same; `--find-leaks` says whether any is lost."
	}
	if t.SecondsLeft > 0 {
		text += fmt.Sprintf(" At that rate the memory limit of %s is reached in %s.", units.Bytes(t.LimitBytes), roughly(t.SecondsLeft))
	}
	return []string{text}
}

// mayBeBuildingUp says whether the process looks like a short job, much of whose heap is what grew.
func (r *Report) mayBeBuildingUp() bool {
	var grown uint64
	for _, g := range r.Growth {
		grown += g.Bytes
	}
	return r.Process.Ending == "exit" && r.Summary.Duration < time.Minute.Microseconds() && r.Lost == nil && grown > r.Summary.PeakBytes/4
}

func roughly(seconds uint64) string {
	const day = 24 * time.Hour
	for _, unit := range []struct {
		length time.Duration
		name   string
	}{{day, "day"}, {time.Hour, "hour"}, {time.Minute, "minute"}} {
		if length := uint64(unit.length.Seconds()); seconds >= 2*length {
			return units.Plural((seconds+length/2)/length, unit.name)
		}
	}
	return units.Plural(seconds, "second")
}
