package heap

import "slices"

// maxMoments bounds a timeline. When it is full, pairs merge and keep their peaks.
const maxMoments = 512

// A Timeline cuts a run into equal spans, however long it turns out to be, and holds a value for
// each. Timelines that are advanced by the same times have the same spans.
type Timeline[M interface{ Higher(M) M }] struct {
	Start   int64
	Moments []M

	width int64 // zero until the first operation
	next  int64 // when the open span ends
}

// IsDue says whether a time lies beyond the open span, so that Advance must be called.
func (t *Timeline[M]) IsDue(time int64) bool { return time >= t.next }

// Advance closes spans until the open one holds the time. closeSpan returns the open span's value,
// and starts the next's.
func (t *Timeline[M]) Advance(time int64, closeSpan func() M) {
	if t.width == 0 {
		t.Start, t.width = time, 1
	}
	for (time-t.Start)/t.width > int64(len(t.Moments)) {
		t.Moments = append(t.Moments, closeSpan())
		if len(t.Moments) == maxMoments {
			for i := range maxMoments / 2 {
				t.Moments[i] = t.Moments[2*i].Higher(t.Moments[2*i+1])
			}
			t.Moments, t.width = t.Moments[:maxMoments/2], 2*t.width
		}
	}
	t.next = t.TimeOf(len(t.Moments) + 1)
}

// TimeOf returns when a span starts.
func (t *Timeline[M]) TimeOf(index int) int64 { return t.Start + int64(index)*t.width }

// With returns a copy that ends with the open span's value.
func (t *Timeline[M]) With(open M) Timeline[M] {
	whole := *t
	whole.Moments = append(slices.Clone(t.Moments), open)
	return whole
}
