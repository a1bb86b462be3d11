package capture

import (
	"fmt"
	"io"
	"time"

	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
)

const (
	shortestNap  = 250 * time.Microsecond // a busy thread seldom has to wake us, which would draw us to its core
	longestNap   = 20 * time.Millisecond
	rssEvery     = 20 * time.Millisecond
	growingEvery = 4 * time.Millisecond   // between looks at a large block that is being written
	tidyEvery    = 900 * time.Millisecond // so a chunk is out within a second, nap and write included
	burstEvery   = 10 * time.Millisecond  // the least time between chunks, however fast memory grows
)

const busyCalls = 100 // in one round

// A recorder is the loop that drains the rings, works the switch, and decides when the trace ends.
type recorder struct {
	options   Options
	memory    *rings.Memory
	collector *collector
	inbox     *inbox

	// Our own copy of the switch, as the program may overwrite the shared one.
	on, wasOn bool
	firstOn   time.Duration
	delaying  bool

	nextRSS, nextLook, nextEnds, nextTidy, flushedAt time.Duration
	lookEvery, lookTook                              time.Duration

	watched    *launch.Program // if it is no child of ours
	idleRounds int
}

func newRecorder(memory *rings.Memory, out io.Writer, options Options) (*recorder, error) {
	origin := trace.Origin{Format: "heaptape", Started: memory.Clock.Start.UnixMicro(), SampleInterval: options.Sample}
	if options.Stacks == StacksOff {
		origin.Lacks = trace.NoStacks
	}
	c, err := newCollector(memory, origin, out, options.MaxSize)
	if err != nil {
		return nil, fmt.Errorf("cannot write the trace: %w", err)
	}
	r := &recorder{options: options, memory: memory, collector: c, inbox: &inbox{notify: options.Notify, memory: memory},
		delaying: options.Delay > 0 && !options.Paused, nextRSS: rssEvery / 4, nextTidy: tidyEvery,
		nextLook: growingEvery, lookEvery: longestNap}
	c.tell, c.measuresPages = r.inbox.Tell, options.Sample == 0 && !options.CallsOnly
	if options.FindLeaks {
		c.scanner = &scanner{stream: blocks.NewStream(&c.catalog), memory: memory, trustSeccomp: options.TrustSeccomp}
	}
	if !options.Paused && options.Delay == 0 {
		r.on, r.wasOn = true, true
		memory.SwitchOn()
	}
	return r, nil
}

// run records until the program ends or the recording does, and then closes the memory.
func (r *recorder) run() (Summary, error) {
	defer r.memory.Close()
	defer r.inbox.close()
	if r.collector.guests != nil {
		defer r.memory.Empty()
	}
	for nap := shortestNap; ; {
		r.memory.ExpectWork()
		news := r.inbox.take()
		looked := r.collector.looksAreDone()
		callsBefore := r.collector.merger.Calls
		backlog := r.collector.merger.Drain()
		if looked { // and the drain has told of every mapping that they saw
			r.collector.takeSights()
		}
		r.collector.scanExiting()
		r.collector.buryReplaced()
		for _, e := range news.exits {
			r.collector.noteOurChildEnded(e.pid, e.status)
		}
		now := time.Since(r.memory.Clock.Start)
		r.doChores(now)
		r.setSwitch(now)
		if reason := r.reasonToEnd(now); reason != "" || news.over || r.watchedHaveEnded() {
			return r.finish(reason, news.abandoned)
		}

		switch {
		case backlog == rings.Heavy || r.idleRounds > 0:
			nap = shortestNap
		case backlog == rings.Rising:
			nap = max(nap/2, shortestNap)
		default:
			nap = min(2*nap, r.lookEvery)
		}
		if backlog < rings.Heavy {
			r.memory.Sleep(nap, r.collector.merger.Calls-callsBefore > busyCalls)
		}
	}
}

func (r *recorder) doChores(now time.Duration) {
	c := r.collector
	if c.guests != nil && (now >= r.nextEnds || c.merger.Threads() > rings.Slots/2) {
		c.lookForEnds()
		r.nextEnds = now + longestNap/2 + 50*(time.Since(r.memory.Clock.Start)-now)
	}
	if now >= r.nextRSS && r.on {
		c.sampleRSS()
		took := time.Since(r.memory.Clock.Start) - now
		r.nextRSS = now + rssEvery + 50*took // at most 2% of the time
	}
	if !r.on {
		r.lookEvery = longestNap
	} else if now >= r.nextLook {
		r.lookAtLargeBlocks(now)
	}
	due := now >= r.nextTidy
	if due {
		c.tidy()
		r.nextTidy = now + tidyEvery
	}
	if due || c.growth.isBurst() && now >= r.flushedAt+burstEvery {
		c.output.flush()
		if c.spell != nil {
			c.spell.follow(&c.catalog)
			c.spell.flush()
		}
		c.growth.reset()
		r.flushedAt = now
	}
}

// lookAtLargeBlocks takes at most about 5% of the time.
func (r *recorder) lookAtLargeBlocks(now time.Duration) {
	began := time.Now()
	r.lookEvery = longestNap
	if r.collector.lookAtLargeBlocks() {
		r.lookEvery = growingEvery
	}
	took := time.Since(began)
	r.nextLook = now + max(r.lookEvery, 20*min(took, r.lookTook)) // one slow look may only have been interrupted
	r.lookTook = took
}

// watchedHaveEnded says whether a program that is no child of ours has ended, and its descendants
// too. Each of those has the memory mapped, or is in the middle of an exec that it told us of.
// That must hold for two rounds, as the first may not have read the news of an exec.
func (r *recorder) watchedHaveEnded() bool {
	mayHaveEnded := r.collector.guests != nil || r.watched != nil && r.watched.HasEnded()
	if !mayHaveEnded || r.memory.InUse() || r.collector.anyExpectedIsRunning() {
		r.idleRounds = 0
		return false
	}
	r.idleRounds++
	return r.idleRounds > 2
}

func (r *recorder) setSwitch(now time.Duration) {
	request, length := r.memory.Request()
	want, s := r.on, r.collector.spell
	if s != nil && (request == rings.Pause || request == rings.Resume || now >= s.ends || s.stopped()) {
		r.endSpell(true)
	}
	if request == rings.Pause || request == rings.Resume || request == rings.Full && r.options.Sample != 0 {
		want, r.delaying = request != rings.Pause, false
	} else if r.delaying && now >= r.options.Delay {
		want, r.delaying = true, false
	}
	if want && !r.on {
		if !r.wasOn {
			r.wasOn, r.firstOn = true, now
		}
		r.collector.ageStacks()
		for _, p := range r.collector.processes {
			p.scanned = false
		}
		r.memory.SwitchOn()
		r.inbox.Tell("recording is on")
	} else if !want && r.on {
		r.scanRunning()
		r.memory.SwitchOff()
		r.inbox.Tell("recording is paused")
	}
	r.on = want
	if request == rings.Full {
		name, err := r.startSpell(now, length)
		r.memory.Answer(request, name, err)
	} else if request != rings.NoRequest {
		r.memory.Answer(request, "", nil)
	}
}

// scanRunning comes just before a window ends.
func (r *recorder) scanRunning() {
	if c := r.collector; c.scanner != nil && r.on && !c.output.stopped() && !r.memory.Stalled() {
		c.scanRunning()
	}
}

const reachedItsSize = "the trace reached its size limit"

func endedEarly(reason string) string {
	return "recording ended before the program did, as " + reason + "; blocks live then count as leaked"
}

// reasonToEnd returns why the recording ends before the program does, if it does.
func (r *recorder) reasonToEnd(now time.Duration) string {
	switch output := r.collector.output; {
	case output.err != nil:
		return "the trace could not be written"
	case output.full:
		return reachedItsSize
	case r.options.Duration > 0 && r.wasOn && now >= r.firstOn+r.options.Duration:
		return fmt.Sprintf("its %v were up", r.options.Duration)
	case r.memory.Stalled():
		return "the recorder stalled for 10 s and the program went on without it"
	case r.memory.Overwritten():
		r.collector.merger.Overwritten = true
		return "its shared memory was overwritten"
	}
	return ""
}

func (r *recorder) finish(reason string, abandoned bool) (Summary, error) {
	c := r.collector
	r.scanRunning()
	stalled := r.memory.Shut()
	if c.guests != nil {
		c.merger.Drain()
		c.lookForEnds()
	}
	running := c.merger.Finish()

	switch {
	case !r.wasOn:
		c.warnings.add("recording never came on, so the trace holds no calls; shorten --delay, or use `heaptape resume`")
	case reason != "" && (c.guests == nil || r.options.Duration == 0 || c.output.stopped() || stalled || c.merger.Overwritten):
		c.warnings.add("%s", endedEarly(reason))
	case !r.on:
		c.warnings.add("recording was paused when the program ended; blocks live at the pause count as leaked")
	case abandoned && c.guests != nil: // as every attached recording ends
	case running && abandoned:
		c.warnings.add("recording was stopped while processes were still running; their live blocks count as leaked")
	}
	lost := r.memory.Lost()
	if c.merger.Overwritten {
		c.warnings.add("the program overwrote the recorder's shared memory, so calls are missing; look for a wild write with valgrind")
	} else if lost > 0 {
		c.warnings.add("%d calls are missing: over %d threads ran at once (fewer under `ulimit -v`), "+
			"or signal handlers interrupted each other inside malloc", lost, rings.Slots)
	}
	c.finish()

	whole := !stalled && !c.merger.Overwritten && lost == 0
	r.on = false
	r.endSpell(whole)
	err := c.output.close(whole)
	if err != nil {
		err = fmt.Errorf("cannot write the trace, which reads up to its last whole chunk: %w", err)
	}
	summary := Summary{Calls: c.output.calls, Bytes: c.output.file.written.Load(), Processes: len(c.catalog.Processes)}
	for _, warning := range c.catalog.Warnings {
		summary.Warnings = append(summary.Warnings, warning.Text)
	}
	return summary, err
}
