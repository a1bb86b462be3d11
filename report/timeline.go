package report

import "github.com/heaptape/heaptape/core"

// maxMoments bounds a timeline. When it is full, pairs merge and keep their peaks.
const maxMoments = 512

type moment struct {
	heap, resident, rss uint64
	slots               [core.MaxClass + 1]uint64
}

func (m *moment) raise(to *moment) {
	m.heap, m.resident, m.rss = max(m.heap, to.heap), max(m.resident, to.resident), max(m.rss, to.rss)
	for class := range m.slots {
		m.slots[class] = max(m.slots[class], to.slots[class])
	}
}

// A timeline cuts the run into equal spans, however long it turns out to be.
type timeline struct {
	start, last int64
	width       int64 // zero until the first operation
	next        int64 // when the current span ends
	moments     []moment
	current     moment
	rss         uint64
}

func (t *timeline) sampleRSS(rss uint64) { t.rss, t.current.rss = rss, max(t.current.rss, rss) }

// advance closes spans until the current one holds the time.
func (t *timeline) advance(time int64, a *analysis) {
	if t.width == 0 {
		t.start, t.width = time, 1
	}
	for (time-t.start)/t.width > int64(len(t.moments)) {
		if t.closeSpan(a); len(t.moments) == maxMoments {
			for i := range maxMoments / 2 {
				t.moments[i] = t.moments[2*i]
				t.moments[i].raise(&t.moments[2*i+1])
			}
			t.moments, t.width = t.moments[:maxMoments/2], 2*t.width
		}
	}
	t.next = t.start + t.width*int64(len(t.moments)+1)
}

func (t *timeline) closeSpan(a *analysis) {
	t.current.resident = a.classes.footprint.resident()
	for class := range t.current.slots {
		state := &a.classes.classes[class]
		t.current.slots[class], state.recentPeak = state.recentPeak, state.live
	}
	t.moments = append(t.moments, t.current)
	t.current = moment{heap: a.live, rss: t.rss}
}

func (t *timeline) result(a *analysis, classes []Class) []Moment {
	t.closeSpan(a)
	var moments []Moment
	for i, m := range t.moments {
		slots := make([]uint64, len(classes))
		for j, c := range classes {
			slots[j] = m.slots[c.Class]
		}
		moments = append(moments, Moment{t.start + int64(i)*t.width, m.heap, m.resident, m.rss, slots})
	}
	return moments
}
