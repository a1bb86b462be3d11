package heap

import (
	"cmp"
	"math"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
)

// A Count is a number of blocks or calls. It has a fraction, since a sampled block stands for no
// whole number of them.
type Count uint64

// One is a Count of 1.
const One Count = 1 << 16

// Blocks returns how many a block of some size stands for.
func Blocks(interval blocks.Interval, size uint64) Count {
	return Count(math.Round(interval.Weight(size) * float64(One)))
}

// Whole rounds a Count.
func (c Count) Whole() uint64 { return uint64((c + One/2) / One) }

// An Amount is what some blocks hold.
type Amount struct {
	Blocks Count
	Bytes  uint64
}

// Usage is what a group of calls accounts for. A block belongs to the group of its latest realloc.
type Usage struct {
	Live, AtPeak     Amount
	Allocs, Reallocs Count
	ShortLived       Count  // freed by a thread that has allocated nothing since
	AllocatedBytes   uint64 // a realloc counts by how much it grew
}

// Add adds another group's figures.
func (u *Usage) Add(more Usage) {
	u.Live = Amount{u.Live.Blocks + more.Live.Blocks, u.Live.Bytes + more.Live.Bytes}
	u.AtPeak = Amount{u.AtPeak.Blocks + more.AtPeak.Blocks, u.AtPeak.Bytes + more.AtPeak.Bytes}
	u.Allocs += more.Allocs
	u.Reallocs += more.Reallocs
	u.ShortLived += more.ShortLived
	u.AllocatedBytes += more.AllocatedBytes
}

// A Key says which calls a cell is for.
type Key struct {
	Stack  trace.StackID
	Thread trace.ThreadID
	Bucket uint8 // see [Bucket]
	Empty  bool  // the blocks have no bytes
	// Folded says that the cell is for many threads that have ended. They have the name that Thread
	// has, or any names if that is zero.
	Folded bool
}

// packKey relies on the trace's limit of 2^22 threads. It is never zero, as no bucket is.
func packKey(stack trace.StackID, thread trace.ThreadID, bucket uint8) uint64 {
	return uint64(stack)<<32 | uint64(thread)<<9 | uint64(bucket)<<2
}

func (k Key) packed() uint64 {
	packed := packKey(k.Stack, k.Thread, k.Bucket)
	if k.Empty {
		packed |= 1
	}
	if k.Folded {
		packed |= 2
	}
	return packed
}

// A Cell holds the figures of one stack, on one thread, in one bucket of sizes: one sample of a profile.
type Cell struct {
	Usage
	Key
	ID CellID // zero after a merge
}

// Totals describes a whole heap.
type Totals struct {
	Usage
	Frees        Count
	Threads      int
	PeakTime     int64
	PeakRSS, RSS uint64 // the highest sample, and the latest
	Start, End   int64  // the times of the first and the last operation
}

// A Moment holds the highest values in one span of a timeline.
type Moment struct{ Heap, RSS uint64 }

// Higher returns the highest of each value.
func (m Moment) Higher(other Moment) Moment {
	return Moment{max(m.Heap, other.Heap), max(m.RSS, other.RSS)}
}

// A Snapshot is the statistics at one moment. It shares nothing with them.
type Snapshot struct {
	Totals
	Cells    []Cell
	Timeline Timeline[Moment]
}

// Snapshot returns the statistics so far, and leaves them ready for more.
func (s *Stats) Snapshot() *Snapshot {
	snapshot := &Snapshot{Totals: s.totals, Timeline: s.timeline.With(s.current), Cells: make([]Cell, 0, len(s.cells))}
	snapshot.Usage = Usage{}
	for _, c := range s.cells {
		if c.ID != 0 {
			c.settle(s.peaks)
			snapshot.Cells = append(snapshot.Cells, c.Cell)
			snapshot.Usage.Add(c.Usage)
		}
	}
	return snapshot
}

// Merge sums the snapshots of some processes of one trace. Each counts as at its own peak, so the
// sum's peak is what they would need if all peaked at once, and its time is that of the highest.
// The timeline shows what they did need together.
func Merge(snapshots ...*Snapshot) *Snapshot {
	sum, places := &Snapshot{}, map[Key]int{}
	if len(snapshots) == 0 {
		return sum
	}
	highest := slices.MaxFunc(snapshots, func(a, b *Snapshot) int { return cmp.Compare(a.AtPeak.Bytes, b.AtPeak.Bytes) })
	sum.PeakTime, sum.Start = highest.PeakTime, highest.Start
	for _, s := range snapshots {
		sum.Usage.Add(s.Usage)
		sum.Frees, sum.Threads, sum.PeakRSS = sum.Frees+s.Frees, sum.Threads+s.Threads, sum.PeakRSS+s.PeakRSS
		sum.Start, sum.End = min(sum.Start, s.Start), max(sum.End, s.End)
		for _, c := range s.Cells {
			if _, found := places[c.Key]; !found {
				places[c.Key] = len(sum.Cells)
				sum.Cells = append(sum.Cells, Cell{Key: c.Key})
			}
			sum.Cells[places[c.Key]].Usage.Add(c.Usage)
		}
	}
	sum.Timeline = sumTimelines(snapshots)
	return sum
}

// sumTimelines adds up each process's own spans, and only then cuts the sum into wider ones.
// Otherwise processes that ran one after another within a span would count as running at once.
func sumTimelines(snapshots []*Snapshot) (sum Timeline[Moment]) {
	type change struct {
		time int64
		by   Moment // modulo 2^64
	}
	var changes []change
	for _, s := range snapshots {
		var before Moment
		for i, m := range s.Timeline.Moments {
			if m != before {
				changes = append(changes, change{s.Timeline.TimeOf(i), Moment{m.Heap - before.Heap, m.RSS - before.RSS}})
			}
			before = m
		}
		changes = append(changes, change{s.End + 1, Moment{-before.Heap, -before.RSS}})
	}
	slices.SortStableFunc(changes, func(a, b change) int { return cmp.Compare(a.time, b.time) })

	var level, current Moment
	closeSpan := func() Moment {
		closed := current
		current = level
		return closed
	}
	for i, c := range changes {
		if sum.IsDue(c.time) {
			sum.Advance(c.time, closeSpan)
		}
		level = Moment{level.Heap + c.by.Heap, level.RSS + c.by.RSS}
		if isLastAtItsTime := i == len(changes)-1 || changes[i+1].time > c.time; isLastAtItsTime {
			current = current.Higher(level)
		}
	}
	return sum.With(current)
}
