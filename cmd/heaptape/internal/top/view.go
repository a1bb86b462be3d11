package top

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/printable"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// A view is what is on the screen.
type view struct {
	report   *report.Report
	history  []moment // of the last ten seconds or so, from the oldest
	order    int      // an index of orders
	chosen   string   // a site's function
	opened   string   // the one whose stacks are shown
	scroll   int      // lines of those
	hasEnded bool
}

type moment struct {
	seen  time.Time
	time  int64 // the trace's
	total report.Usage
	sites map[string]report.Usage
}

// A row is a site, with its rates for each second.
type row struct {
	function      string
	live          uint64
	growth, calls float64
}

var orders = []struct {
	key, title string
	value      func(row) float64
}{
	{"l", "live bytes", func(r row) float64 { return float64(r.live) }},
	{"g", "growth", func(r row) float64 { return r.growth }},
	{"c", "calls", func(r row) float64 { return r.calls }},
}

func (v *view) update(r *report.Report, now time.Time) {
	const window = 10 * time.Second
	s := r.Summary
	m := moment{now, s.Duration, report.Usage{LeakedBytes: s.LeakedBytes, Allocs: s.Allocs, Reallocs: s.Reallocs}, map[string]report.Usage{}}
	for _, site := range slices.Concat(r.Sites.Leaks, r.Sites.Count) {
		m.sites[site.Function] = site.Usage
	}
	v.report = r
	v.history = append(slices.DeleteFunc(v.history, func(old moment) bool { return now.Sub(old.seen) > window || old.time == 0 }), m)
}

// rates go by the trace's time while it is being caught up with, and by ours while the program is idle.
func (v *view) rowOf(function string, before, now report.Usage) row {
	first, last := v.history[0], v.history[len(v.history)-1]
	seconds := max(float64(last.time-first.time)/1e6, last.seen.Sub(first.seen).Seconds(), 1e-3)
	return row{function, now.LeakedBytes, (float64(now.LeakedBytes) - float64(before.LeakedBytes)) / seconds,
		max(0, float64(now.Allocs+now.Reallocs)-float64(before.Allocs+before.Reallocs)) / seconds}
}

func (v *view) rows() (rows []row) {
	if v.report == nil {
		return nil
	}
	first, last := v.history[0], v.history[len(v.history)-1]
	for _, function := range slices.Sorted(maps.Keys(last.sites)) {
		rows = append(rows, v.rowOf(function, first.sites[function], last.sites[function]))
	}
	value := orders[v.order].value
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Or(cmp.Compare(value(b), value(a)), cmp.Compare(b.live, a.live)) })
	return rows
}

func (v *view) place(rows []row) int {
	return max(0, slices.IndexFunc(rows, func(r row) bool { return r.function == v.chosen }))
}

// press returns false for a key that quits.
func (v *view) press(key string) bool {
	const controlC, escape, up, down = "\x03", "\x1b", "\x1bA", "\x1bB"
	rows := v.rows()
	switch step := map[string]int{up: -1, "k": -1, down: 1, "j": 1}[key]; {
	case key == "q" || key == controlC:
		return false
	case v.opened != "" && step != 0:
		v.scroll = max(0, v.scroll+step)
	case v.opened != "" && (key == escape || key == "\r"):
		v.opened = ""
	case len(rows) > 0 && step != 0:
		v.chosen = rows[min(max(v.place(rows)+step, 0), len(rows)-1)].function
	case len(rows) > 0 && key == "\r":
		v.opened, v.scroll = rows[v.place(rows)].function, 0
	}
	for i, order := range orders {
		if key == order.key {
			v.order, v.chosen, v.opened = i, "", ""
		}
	}
	return true
}

func signedBytes(n float64) string {
	if math.Abs(n) < 1 {
		return "0"
	} else if n < 0 {
		return "-" + units.Bytes(uint64(-n))
	}
	return "+" + units.Bytes(uint64(n))
}

func (v *view) lines(width, height int) []string {
	if v.report == nil {
		return []string{"Reading the trace..."}
	}
	fit := func(text string) string { return page.Shorten(printable.Clean(text), max(width, 10)) }
	s := v.report.Summary
	total := v.rowOf("", v.history[0].total, v.history[len(v.history)-1].total)
	state := "at " + units.Microseconds(s.Duration)
	if s.SampleIntervalBytes > 0 {
		state += ", estimated from samples"
	}
	if v.hasEnded {
		state += "; the recording has ended"
	}
	lines := []string{
		fit(filepath.Base(append(v.report.Process.Command, "heaptape")[0]) + ", " + state),
		fit(fmt.Sprintf("Heap %s (%s/s)   RSS %s   %s allocations/s", units.Bytes(total.live), signedBytes(total.growth),
			units.Bytes(s.RecordedRSSBytes), units.Count(uint64(total.calls)))),
		"",
	}
	room, keys := max(height-len(lines)-2, 1), "l live  g growth  c calls  arrows choose  Enter stacks  q quit"
	if v.opened != "" {
		stacks := v.stacks()
		v.scroll = min(v.scroll, max(0, len(stacks)-room))
		lines, keys = append(lines, fit("Stacks of "+symbols.Abbreviate(v.opened))), "arrows scroll  Esc back  q quit"
		for _, line := range stacks[v.scroll:min(len(stacks), v.scroll+room)] {
			lines = append(lines, fit(line))
		}
	} else {
		const format = "%10s %11s %11s  %s"
		rows := v.rows()
		lines = append(lines, fit(fmt.Sprintf(format, "Live", "Growth/s", "Calls/s", "Call site, by "+orders[v.order].title)))
		chosen := v.place(rows)
		for i := max(0, chosen-room+1); i < min(len(rows), max(room, chosen+1)); i++ {
			r := rows[i]
			line := fit(fmt.Sprintf(format, units.Bytes(r.live), signedBytes(r.growth), units.Count(uint64(r.calls)), symbols.Abbreviate(r.function)))
			if i == chosen {
				line = "\x1b[7m" + line + "\x1b[27m"
			}
			lines = append(lines, line)
		}
	}
	return append(append(lines, make([]string, max(0, height-1-len(lines)))...), fit(keys))
}

func (v *view) stacks() (lines []string) {
	for _, s := range v.report.Stacks {
		if s.Function != v.opened {
			continue
		}
		lines = append(lines, fmt.Sprintf("%s live, %s", units.Bytes(s.LeakedBytes), units.Plural(s.Allocs+s.Reallocs, "call")))
		for _, f := range s.Frames {
			lines = append(lines, "    "+symbols.Place(f.Function, f.File, f.Line))
		}
	}
	return lines
}
