package capture

import (
	"fmt"
	"time"
)

const (
	shortestNap = 250 * time.Microsecond // a busy thread seldom has to wake us, which would draw us to its core
	longestNap  = 20 * time.Millisecond
	rssEvery    = 20 * time.Millisecond
	flushEvery  = 900 * time.Millisecond // so a chunk is out within a second, nap and write included
)

// schedule is the recording loop's own copy of the switch; the program may overwrite the shared one.
type schedule struct {
	on       bool
	windows  uint32
	firstOn  time.Duration
	delaying bool
}

// record drains the rings until the program ends or the recording does.
func (r *Recording) record() {
	c, memory := r.collector, r.memory
	s := schedule{on: !c.missed, delaying: r.options.Delay > 0 && !r.options.Paused}
	if s.on {
		s.windows = 1
	}
	nap, nextRSS, nextFlush := shortestNap, rssEvery/4, flushEvery
	var ending string
	for stop := false; !stop && ending == ""; {
		memory.sleeping.Store(1) // before looking, so that no wake-up is missed
		r.mutex.Lock()
		ended := r.ended
		r.ended, stop = nil, r.stop
		r.mutex.Unlock()

		most := c.drain()
		for _, e := range ended {
			c.noteEnding(uint32(e.pid), uint32(e.status))
		}
		memory.rounds.Add(1)
		now := time.Since(c.clock.start)
		if now >= nextRSS && s.on {
			c.sampleRSS()
			nextRSS = now + rssEvery + 50*(time.Since(c.clock.start)-now) // at most 2% of the time
		}
		if now >= nextFlush {
			c.tidy()
			for _, warning := range c.programs.blindSpots(false) {
				c.warn("%s", warning)
			}
			c.writeEvents()
			c.output.flush()
			nextFlush = now + flushEvery
		}
		r.setSwitch(&s, now)
		ending = r.reasonToEnd(&s, now)

		if nap = min(2*nap, longestNap); most > largeRingWords/8 {
			nap = shortestNap
		}
		if most < largeRingWords/4 && !stop {
			memory.sleep(nap)
		}
	}
	r.finish(&s, ending)
}

func (r *Recording) setSwitch(s *schedule, now time.Duration) {
	c, request := r.collector, r.memory.request.Load()
	want := s.on
	if request == requestPause || request == requestResume {
		want, s.delaying = request == requestResume, false
	} else if s.delaying && now >= r.options.Delay {
		want, s.delaying = true, false
	}
	if want && !s.on {
		c.drain()
		for _, p := range c.processes {
			p.gap = true
			p.ageStacks()
		}
		if s.windows++; s.windows == 1 {
			s.firstOn = now
		}
		r.memory.window.Store(s.windows)
	} else if !want && s.on {
		r.memory.window.Store(0)
		c.missed = true
	}
	if want != s.on {
		r.options.Notify(map[bool]string{true: "recording is on", false: "recording is paused"}[want])
	}
	if s.on = want; request != 0 {
		r.memory.request.CompareAndSwap(request, 0)
	}
}

// reasonToEnd returns why the recording ends before the program does, if it does.
func (r *Recording) reasonToEnd(s *schedule, now time.Duration) string {
	switch output := r.collector.output; {
	case output.err != nil:
		return "the trace could not be written"
	case output.full:
		return "the trace reached its size limit"
	case r.options.Duration > 0 && s.windows > 0 && now >= s.firstOn+r.options.Duration:
		return fmt.Sprintf("its %v were up", r.options.Duration)
	case r.memory.closed.Load() == closedByShim:
		return "the recorder stalled for 10 s and the program went on without it"
	case r.memory.closed.Load() != 0 || r.memory.version != protocolVersion:
		r.collector.overwritten = true
		return "its shared memory was overwritten"
	}
	return ""
}

func (r *Recording) finish(s *schedule, ending string) {
	c, memory := r.collector, r.memory
	stalled := memory.closed.Swap(closedByRecorder) == closedByShim
	memory.window.Store(0)
	c.drain()
	for _, ring := range c.rings {
		c.endRing(ring)
		wakeWaiters(&ring.slot.tail)
	}
	c.writeEvents()
	c.tidy()
	c.nameLocations(true)

	switch {
	case s.windows == 0:
		c.warn("recording never came on, so the trace holds no calls; shorten --delay, or use `heaptape resume`")
	case ending != "":
		c.warn("recording ended before the program did, as %s; blocks live then count as leaked", ending)
	case !s.on:
		c.warn("recording was paused when the program ended; blocks live at the pause count as leaked")
	case len(c.rings) > 0 && r.program.leftSome.Load():
		c.warn("recording was stopped while processes were still running; their live blocks count as leaked")
	}
	lost := memory.lost.Load()
	if c.overwritten {
		c.warn("the program overwrote the recorder's shared memory, so calls are missing; look for a wild write with valgrind")
	} else if lost > 0 {
		c.warn("%d calls are missing: over %d threads ran at once, or signal handlers interrupted each other inside malloc", lost, slotCount)
	}
	for _, warning := range append(c.programs.blindSpots(true), c.programs.absentees()...) {
		c.warn("%s", warning)
	}

	err := c.output.err
	if err == nil && (stalled || c.overwritten || lost > 0) {
		err = c.output.writer.Flush() // the trace has no proper end
	} else if err == nil {
		err = c.output.writer.Close()
	}
	if err != nil {
		r.err = fmt.Errorf("cannot write the trace, which reads up to its last whole chunk: %w", err)
	}
	r.summary = Summary{Calls: c.output.calls, Bytes: c.output.file.written.Load(), Processes: len(c.catalog.Processes)}
	for _, warning := range c.catalog.Warnings {
		r.summary.Warnings = append(r.summary.Warnings, warning.Text)
	}
}
