package capture

import (
	"cmp"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/heaptape/heaptape/capture/internal/census"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
)

// This file decides when to take a census of a process's memory. That can take longer than a ring
// takes to fill, so the looking is done on another goroutine.

type residence struct {
	own          census.Mappings
	ownSeen      census.Mappings // while a look is under way: all that it may see, even if they go before it ends
	censuses     census.Series
	lookedAt     int64  // when the latest look began; zero before the first
	lookedOn     uint64 // the resident bytes then
	lookedOnMost uint64
}

type censusTaker struct {
	candidates []candidate
	looks      chan []sighting // nil unless some are under way
	nextLooks  time.Time
}

type candidate struct {
	*process
	resident uint64
}

type sighting struct {
	candidate
	*census.Sight // nil if the process could not be seen
	at            time.Time
	work          time.Duration
}

func (c candidate) change() uint64 { return max(c.resident, c.lookedOn) - min(c.resident, c.lookedOn) }

// considerCensus follows each sample of a process's resident memory.
func (c *collector) considerCensus(p *process, resident uint64) {
	const oldestLook = 2_000_000 // pages may have moved, although there are as many
	if next := (candidate{p, resident}); next.change() > resident/200 || c.clock.Now > p.lookedAt+oldestLook {
		c.candidates = append(c.candidates, next)
	} else if c.looks == nil {
		p.censuses.Repeat(&c.catalog, c.clock.Now)
	}
}

// startCensuses looks at the candidates that have changed most, unless it is too soon.
func (c *collector) startCensuses() {
	const mostAtOnce = 8
	candidates := c.candidates
	c.candidates = nil
	if len(candidates) == 0 || c.looks != nil || time.Now().Before(c.nextLooks) {
		return
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.change(), a.change()) })
	sightings, pids := make([]sighting, min(len(candidates), mostAtOnce)), []uint32{}
	for i := range sightings {
		p := candidates[i]
		p.lookedAt, p.lookedOn, p.ownSeen = c.clock.Now, p.resident, slices.Clone(p.own)
		p.lookedOnMost = max(p.lookedOnMost, p.resident)
		sightings[i].candidate, pids = p, append(pids, p.pids.InProc)
	}
	looks := make(chan []sighting, 1)
	c.looks = looks
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		for i, pid := range pids {
			s := &sightings[i]
			began, worked := time.Now(), threadTime()
			s.Sight, _ = census.Look(pid, rings.MemoryLink)
			s.at, s.work = began.Add(time.Since(began)/2), threadTime()-worked
		}
		looks <- sightings
	}()
}

// takeLastCensus takes one at once, if the process is larger than at any so far.
func (c *collector) takeLastCensus(p *process, resident uint64) {
	if resident <= p.lookedOnMost+p.lookedOnMost/50 {
		return
	}
	c.takeSights()
	if sight, err := census.Look(p.pids.InProc, rings.MemoryLink); err == nil {
		p.censuses.Add(&c.catalog, p.id, c.clock.Now, sight, p.own)
	}
}

// spotAllocator drops a mapping that turns out to hold blocks, as an allocator that is part of the
// program maps its memory as the program would. One look at each batch of events finds any that matters.
func (c *collector) spotAllocator(events []trace.Event) {
	if i := slices.IndexFunc(events, func(e trace.Event) bool { return e.Kind < trace.Free && e.Addr != 0 }); i >= 0 {
		if p := c.byID[c.catalog.Thread(events[i].Thread).Process]; p != nil && p.hasOwnAllocator {
			p.own.Disown(events[i].Addr)
			p.ownSeen.Disown(events[i].Addr)
		}
	}
}

// threadTime leaves out the time that a look spends waiting for a core.
func threadTime() time.Duration {
	var used unix.Timespec
	unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used)
	return time.Duration(used.Nano())
}

func (c *collector) looksAreDone() bool { return len(c.looks) > 0 }

// takeSights waits for any looks that are under way. They take at most about 4% of a core.
func (c *collector) takeSights() {
	if c.looks == nil {
		return
	}
	sightings := <-c.looks
	c.looks = nil
	c.nextLooks = sightings[0].at
	for _, s := range sightings {
		c.nextLooks = c.nextLooks.Add(25 * s.work)
		if s.Sight != nil && !s.execing && c.processes[s.number] != nil { // after an exec, it may be the next program's
			s.censuses.Add(&c.catalog, s.id, s.at.Sub(c.clock.Start).Microseconds(), s.Sight, s.ownSeen)
		}
	}
}
