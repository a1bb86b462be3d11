package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/units"
)

// This file is for a recording that samples. The shim marks the calls that are not in the sample. It
// sends those only during a spell of full recording, which goes into a trace of its own.

// sampleOf appends the events that belong in the sampled trace.
func sampleOf(sample, events []trace.Event) []trace.Event {
	for _, e := range events {
		isKept := e.Kind > trace.Resizing || e.Addr != 0 && e.Addr&rings.Unsampled == 0
		if e.Addr&rings.Unsampled != 0 {
			e.Addr = trace.Unsampled
		}
		if e.Old&rings.Unsampled != 0 {
			e.Old = trace.Unsampled
		}
		if isKept || e.Old > trace.Unsampled {
			sample = append(sample, e)
		}
	}
	return sample
}

// A spell is one of full recording.
type spell struct {
	*output
	file    io.WriteCloser
	name    string
	ends    time.Duration
	catalog trace.Catalog // the sampled trace's, but for its origin
	gapped  map[trace.ProcessID]bool
}

func (c *collector) writeSampled(events []trace.Event) {
	c.sampled = sampleOf(c.sampled[:0], events)
	calls := c.output.calls
	for i := range c.sampled {
		if c.sampled[i].Kind <= trace.Free {
			calls++
		}
	}
	c.output.write(c.sampled, calls)
	if c.spell != nil && len(events) > 0 {
		c.writeFull(events)
	}
}

func (c *collector) writeFull(events []trace.Event) {
	s, calls, from := c.spell, c.spell.calls, 0
	s.follow(&c.catalog)
	var thread trace.ThreadID
	for i := range events {
		e := &events[i]
		e.Addr, e.Old = e.Addr&^rings.Unsampled, e.Old&^rings.Unsampled
		if e.Kind <= trace.Free {
			calls++
		}
		if e.Thread == thread {
			continue
		}
		thread = e.Thread
		if process := c.catalog.Thread(thread).Process; !s.gapped[process] {
			s.write(events[from:i], calls)
			s.write([]trace.Event{{Kind: trace.Gap, Thread: thread, Time: e.Time}}, calls)
			s.gapped[process], from = true, i
		}
	}
	s.write(events[from:], calls)
	c.touches.observe(events)
}

// follow brings the spell's catalog up to date.
func (s *spell) follow(catalog *trace.Catalog) {
	s.catalog = *catalog
	s.catalog.Origin.SampleInterval = 0
}

// startSpell returns the new trace's name.
func (r *recorder) startSpell(now, length time.Duration) (name string, err error) {
	c := r.collector
	switch {
	case r.options.Sample == 0:
		return "", errors.New("that recording does not sample, so it has every call already")
	case r.options.CreateFull == nil:
		return "", errors.New("that recording has nowhere to put another trace")
	case c.spell != nil:
		return "", fmt.Errorf("a full recording to %s is under way; `heaptape resume` ends it", c.spell.name)
	}
	s := &spell{ends: now + length, gapped: map[trace.ProcessID]bool{}}
	s.name, s.file, err = r.options.CreateFull()
	if err != nil {
		return "", err
	}
	s.follow(&c.catalog)
	s.output, err = newOutput(s.file, &s.catalog, c.stacks, r.options.MaxSize)
	if err != nil {
		s.file.Close()
		return "", err
	}
	c.spell = s
	r.memory.SetSkipping(false)
	r.inbox.Tell(fmt.Sprintf("recording every call to %s for %v", s.name, length))
	return s.name, nil
}

// endSpell stops writing before the shim stops sending, so that the trace lacks no call up to its end.
func (r *recorder) endSpell(whole bool) {
	c, s := r.collector, r.collector.spell
	if s == nil {
		return
	}
	c.spell = nil
	r.memory.SetSkipping(r.on)
	for _, p := range c.processes {
		c.touches.endAll(p.id, c.clock.Now)
	}
	c.stacks.nameLocations(true)
	s.follow(&c.catalog)
	if s.full {
		s.catalog.Warnings = append(slices.Clip(s.catalog.Warnings), trace.Warning{Text: endedEarly(reachedItsSize)})
	}
	if err := cmp.Or(s.close(whole), s.file.Close()); err != nil {
		r.inbox.Tell(fmt.Sprintf("cannot write %s: %v", s.name, err))
		return
	}
	r.inbox.Tell(fmt.Sprintf("recorded %s in %s; sampling goes on", units.Plural(s.calls, "call"), s.name))
}

// RecordFully has a sampling recording, named as for [Pause], also record every call for a while. That
// goes to a trace of its own, whose name it returns. Pause or Resume ends it early.
func RecordFully(target string, length time.Duration) (name string, err error) {
	if length <= 0 {
		return "", errors.New("the length of a full recording must be above zero")
	}
	return ask(target, rings.Full, length)
}
