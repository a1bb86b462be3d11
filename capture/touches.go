package capture

import (
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A program may ask for a large block and write little of it, as sort does. This file finds out how
// much, from outside: the kernel's page map says which of a block's pages are in use.

const (
	largeEnough = 128 << 10 // a smaller block counts as written in full
	tooLarge    = 1 << 42   // as does one that would take long to look at
	mostTouches = 1 << 20   // in one trace
	mostWatched = 1 << 16   // blocks of one process
)

// A watchedBlock is a large block that is live.
type watchedBlock struct {
	call trace.Touch
	area procfs.Area
	// The latest looks, from the newest. We hear of a free late, so the newest may be from after it.
	looks [3]look
}

type look struct {
	time  int64
	bytes uint64
}

// note leaves out a look that found less than the last: the block has probably gone.
func (b *watchedBlock) note(l look) {
	if l.bytes >= b.looks[0].bytes {
		b.looks = [3]look{l, b.looks[0], b.looks[1]}
	}
}

// written estimates how much had been written by a time. It supposes that writing went on at the
// pace between the last two looks before then, and that a block with no look was written in full.
func (b *watchedBlock) written(at int64) uint64 {
	for i := range len(b.looks) - 1 {
		last, previous := b.looks[i], b.looks[i+1]
		if last.time >= at {
			continue
		} else if last.time <= previous.time || last.time == b.call.Time {
			break
		}
		pace := float64(last.bytes-previous.bytes) / float64(last.time-previous.time)
		return uint64(min(float64(last.bytes)+pace*float64(at-last.time), float64(b.call.Size)))
	}
	return b.call.Size
}

// touches watches the large blocks, and puts those that were written only in part into the catalog.
type touches struct {
	catalog *trace.Catalog
	start   time.Time                                    // of the events' clock
	watched map[trace.ProcessID]map[uint64]*watchedBlock // and then by address
	hashes  [1 << 12]uint32                              // counts them by a hash of the address, which spares most frees a look-up
}

func newTouches(catalog *trace.Catalog, start time.Time) touches {
	return touches{catalog: catalog, start: start, watched: map[trace.ProcessID]map[uint64]*watchedBlock{}}
}

func (t *touches) countAt(addr uint64) *uint32 { return &t.hashes[addr*0x9e3779b97f4a7c15>>52] }

func (t *touches) processOf(e *trace.Event) trace.ProcessID {
	return t.catalog.Thread(e.Thread).Process
}

func (t *touches) observe(events []trace.Event) {
	for i := range events {
		e := &events[i]
		switch {
		case e.Kind == trace.Free && *t.countAt(e.Addr) != 0:
			t.end(t.processOf(e), e.Addr, e.Time)
		case e.Kind == trace.Realloc && (e.Addr != 0 || e.Size == 0) && *t.countAt(e.Old) != 0:
			t.end(t.processOf(e), e.Old, e.Time)
		case e.Kind == trace.Gap:
			t.endAll(t.processOf(e), e.Time)
		}
		if e.Size >= largeEnough && e.Size <= tooLarge && e.Addr != 0 {
			t.begin(e)
		}
	}
}

func (t *touches) begin(e *trace.Event) {
	process := t.processOf(e)
	if t.watched[process] == nil {
		t.watched[process] = map[uint64]*watchedBlock{}
	}
	t.end(process, e.Addr, e.Time) // if a free was missed
	if blocks := t.watched[process]; len(blocks) < mostWatched {
		*t.countAt(e.Addr)++
		blocks[e.Addr] = &watchedBlock{call: trace.Touch{Thread: e.Thread, Time: e.Time, Size: e.Size},
			area: procfs.NewArea(e.Addr, e.Size), looks: [3]look{{time: e.Time}}}
	}
}

func (t *touches) drop(process trace.ProcessID, addr uint64) {
	delete(t.watched[process], addr)
	*t.countAt(addr)--
}

func (t *touches) end(process trace.ProcessID, addr uint64, at int64) {
	b := t.watched[process][addr]
	if b == nil {
		return
	}
	t.drop(process, addr)
	b.call.Written = b.written(at)
	if b.call.Written < b.call.Size-b.call.Size/20 && len(t.catalog.Touches) < mostTouches {
		t.catalog.Touches = append(t.catalog.Touches, b.call)
	}
}

func (t *touches) endAll(process trace.ProcessID, at int64) {
	for addr := range t.watched[process] {
		t.end(process, addr, at)
	}
	delete(t.watched, process)
}

// look reads the page maps of a process's blocks. Where it may not, they count as written in full.
// It says whether one of them is being written.
func (t *touches) look(process trace.ProcessID, pid uint32) (growing bool) {
	if len(t.watched[process]) == 0 {
		return false
	}
	pages, err := procfs.OpenPageMap(pid)
	if err != nil {
		return false
	}
	defer pages.Close()
	for addr, b := range t.watched[process] {
		used, err := pages.InUse(&b.area)
		if err != nil {
			break
		} else if used >= b.call.Size { // it has nothing more to tell
			t.drop(process, addr)
		} else {
			growing = growing || used > b.looks[0].bytes
			b.note(look{time.Since(t.start).Microseconds(), used})
		}
	}
	return growing
}
