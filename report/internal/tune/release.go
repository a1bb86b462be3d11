package tune

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// A Release is what comes of giving freed slots' pages back, from some slot size up, under today's
// grower rule. report.ReleaseSize says what each field means.
type Release struct {
	From              uint64
	Peak, Mean, Final uint64
	Calls, Refaults   uint64
}

// The cost model's figures for a call of madvise, and for one more fault on a page that it took.
const (
	releaseNs = 2000
	refaultNs = pageNs / 2
)

// Cost returns the nanoseconds that it adds.
func (r Release) Cost() uint64 { return r.Calls*releaseNs + r.Refaults*refaultNs }

const never = core.MaxClass + 1 // as the class to release from

// A releaseSweep follows a process for every such size at once. Giving pages back changes no block's
// place, so one model does, with two footprints: one that keeps every page, and one that gives back all it can.
type releaseSweep struct {
	model       *core.Model
	threads     []*core.ModelThread
	slots       []core.Offset // by block
	pageShift   int
	kept, given accounts.Footprint
	dirty       [64][never]*struct{ kept, given accounts.Dirty }

	// By the class to release from.
	results [never + 1]Release
	areas   [never + 1]float64 // under Final, over time

	timed             bool
	start, now, since int64 // in microseconds, or in operations if the trace has no times
}

func newReleaseSweep(rules core.Config, pageSize uint64, timed bool) *releaseSweep {
	model, _ := core.NewModel(rules)
	return &releaseSweep{model: model, pageShift: bits.TrailingZeros64(pageSize), timed: timed, start: -1,
		kept: accounts.NewFootprint(pageSize), given: accounts.NewFootprint(pageSize)}
}

func (s *releaseSweep) add(ops []blocks.Op) {
	for i := range ops {
		op := &ops[i]
		s.now++
		if s.timed {
			s.now = op.Time
		}
		if s.start < 0 {
			s.start, s.since = s.now, s.now
		}
		if op.Kind == blocks.ThreadEnd && int(op.Thread) < len(s.threads) {
			s.threads[op.Thread] = nil
		} else if op.Kind.HasBlock() {
			s.call(op)
		}
	}
}

func (s *releaseSweep) call(op *blocks.Op) {
	if int(op.Thread) >= len(s.threads) || int(op.Block) >= len(s.slots) {
		s.threads, s.slots = dense.Reach(s.threads, int(op.Thread)), dense.Reach(s.slots, int(op.Block))
	}
	if s.threads[op.Thread] == nil {
		s.threads[op.Thread] = s.model.NewThread()
	}
	old, slot := s.slots[op.Block], core.Offset(0)
	if op.Kind.Ends() {
		s.threads[op.Thread].Free(old)
	} else if slot = s.threads[op.Thread].Realloc(old, op.Size, op.Align()); slot == 0 {
		return // refused
	} else {
		s.touch(slot, accounts.Written(op))
	}
	s.slots[op.Block] = slot
	if old != slot && old.Class() > s.pageShift {
		s.release(old)
	}
}

func (s *releaseSweep) touch(slot core.Offset, written uint64) {
	class := slot.Class()
	dirty := &s.dirty[slot.Slab()][class]
	if *dirty == nil {
		*dirty = new(struct{ kept, given accounts.Dirty })
	}
	ifKept := s.kept.Touch(&(*dirty).kept, class, slot.Slot(), written)
	ifGiven := ifKept
	if class > s.pageShift {
		ifGiven = s.given.Touch(&(*dirty).given, class, slot.Slot(), written)
	}
	if ifGiven == 0 {
		return
	}
	s.integrate()
	for from := s.pageShift + 1; from <= never; from++ {
		r := &s.results[from]
		if class >= from {
			r.Final, r.Refaults = r.Final+ifGiven, r.Refaults+(ifGiven-ifKept)/bytesPerPage
		} else {
			r.Final += ifKept
		}
		r.Peak = max(r.Peak, r.Final)
	}
}

func (s *releaseSweep) release(slot core.Offset) {
	bytes := s.given.Release(&s.dirty[slot.Slab()][slot.Class()].given, slot.Slot())
	s.integrate()
	for from := s.pageShift + 1; from <= slot.Class(); from++ {
		s.results[from].Final -= bytes
		s.results[from].Calls++
	}
}

func (s *releaseSweep) integrate() {
	if s.now > s.since {
		for from := range s.areas {
			s.areas[from] += float64(s.results[from].Final) * float64(s.now-s.since)
		}
		s.since = s.now
	}
}

// releases holds the sums over processes and traces.
type releases struct {
	byClass [never + 1]Release
	ran     time.Duration // zero if no trace has times
}

func (s *releaseSweep) finish(sums *releases) {
	s.now++
	s.integrate()
	for from := s.pageShift + 1; from <= never; from++ {
		r, sum := s.results[from], &sums.byClass[from]
		mean := uint64(s.areas[from] / float64(max(s.now-s.start, 1)))
		*sum = Release{1 << from, sum.Peak + r.Peak, sum.Mean + mean, sum.Final + r.Final, sum.Calls + r.Calls, sum.Refaults + r.Refaults}
	}
	sums.byClass[never].From = 0
	if s.timed {
		sums.ran += time.Duration(s.now-s.start) * time.Microsecond
	}
}

// judge lists the sizes that differ in their effect, from none through the largest to the smallest.
// It chooses the largest that saves about as much as any whose cost is tolerable, if that is worthwhile.
func (all *releases) judge(todaysCost uint64) (sizes []Release, from uint64, reason string) {
	const tolerable, worthwhile, nearEnough, smallestGain = 20, 10, 33, 4 << 20 // the first three are divisors
	sizes = []Release{all.byClass[never]}
	for class := core.MaxClass; all.byClass[class].From != 0; class-- {
		if r := all.byClass[class]; r.Calls > sizes[len(sizes)-1].Calls {
			sizes = append(sizes, r)
		}
	}
	allowed, of := uint64(all.ran)/tolerable, "a twentieth of the recorded time"
	if all.ran == 0 {
		allowed, of = todaysCost, "today's cost again"
	}
	memory := func(r Release) uint64 { return (r.Peak + r.Mean) / 2 }
	kept := sizes[0]
	affordable := slices.DeleteFunc(slices.Clone(sizes), func(r Release) bool { return r.Cost() > allowed })
	least := memory(affordable[len(affordable)-1])
	best := affordable[slices.IndexFunc(affordable, func(r Release) bool { return memory(r) <= least+memory(kept)/nearEnough })]
	if memory(best)+max(memory(kept)/worthwhile, smallestGain) > memory(kept) {
		return sizes, 0, fmt.Sprintf("Giving freed slots' pages back does not pay: no size saves 4 MiB and a tenth of the memory, for under %s.", of)
	}
	return sizes, best.From, fmt.Sprintf("Giving freed slots' pages back pays from %s up: %s at the peak and %s on average, against %s and %s, for about %s more.",
		units.Bytes(best.From), units.Bytes(best.Peak), units.Bytes(best.Mean), units.Bytes(kept.Peak), units.Bytes(kept.Mean), units.Duration(time.Duration(best.Cost())))
}
