package capture

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// A collector turns what the shim writes into a trace. drain.go reads the rings, stacks.go keeps
// the stacks, and this file keeps the processes and threads.
type collector struct {
	memory  *sharedMemory
	clock   *clock
	catalog trace.Catalog
	output  *output
	events  []trace.Event
	calls   uint64

	rings      []*ring
	waiting    []*ring
	slotsKnown [slotCount / 64]uint64
	reaped     uint32
	scratch    []uint64

	processes map[uint32]*process        // those that may still be running, by the shim's number
	ids       map[uint32]trace.ProcessID // all, by the shim's number
	byPID     map[uint32]trace.ProcessID // the latest with each pid
	programs  programs
	missed    bool // recording has been off, so a process that shows up may have a past

	stackTables
	overwritten bool
}

type process struct {
	id       trace.ProcessID
	lane     uint32
	threads  map[uint32]*thread // those with rings, by tid
	first    trace.ThreadID
	time     int64
	gap      bool
	resizing []*ring
	rss      uint64
	execing  bool
	processStacks
}

type thread struct {
	id    trace.ThreadID
	rings int // more than one if a signal handler has interrupted the shim
}

func newCollector(memory *sharedMemory, clock *clock) *collector {
	return &collector{
		memory: memory, clock: clock,
		catalog:     trace.Catalog{Origin: trace.Origin{Format: "heaptape", Started: clock.start.UnixMicro()}},
		events:      make([]trace.Event, 0, 256),
		processes:   map[uint32]*process{},
		ids:         map[uint32]trace.ProcessID{},
		byPID:       map[uint32]trace.ProcessID{},
		stackTables: newStackTables(),
		programs:    newPrograms(),
	}
}

// next returns the place for one more event.
func (c *collector) next() *trace.Event {
	if len(c.events) == cap(c.events) {
		c.writeEvents()
	}
	c.events = c.events[:len(c.events)+1]
	return &c.events[len(c.events)-1]
}

func (c *collector) writeEvents() {
	c.output.write(c.events)
	c.events = c.events[:0]
}

func (c *collector) warn(format string, arguments ...any) {
	warning := trace.Warning{Text: fmt.Sprintf(format, arguments...)}
	if len(c.catalog.Warnings) < 1000 && !slices.Contains(c.catalog.Warnings, warning) {
		c.catalog.Warnings = append(c.catalog.Warnings, warning)
	}
}

// adopt finds or makes the process and the thread of a new ring.
func (c *collector) adopt(r *ring) {
	number, tid := r.slot.process, r.slot.tid
	p := c.processes[number]
	if p == nil {
		entry := trace.Process{PID: r.slot.pid, Parent: c.ids[r.slot.parent]}
		c.clock.update()
		entry.Start = c.clock.microseconds(r.slot.started)
		c.catalog.Processes = append(c.catalog.Processes, entry)
		p = &process{id: trace.ProcessID(len(c.catalog.Processes)), lane: number % laneCount, threads: map[uint32]*thread{},
			time: entry.Start, gap: r.slot.parent != 0 || c.missed}
		c.processes[number], c.ids[number] = p, p.id
		c.byPID[entry.PID] = p.id
	}
	t := p.threads[tid]
	if t == nil {
		c.catalog.Threads = append(c.catalog.Threads, trace.Thread{Process: p.id, TID: tid, Name: slotName(r.slot)})
		t = &thread{id: trace.ThreadID(len(c.catalog.Threads))}
		p.threads[tid] = t
	}
	if t.rings++; p.first == 0 {
		p.first = t.id
	}
	r.process, r.thread, r.name = p, t.id, slotName(r.slot)
}

func slotName(s *slot) string {
	name, _, _ := bytes.Cut(s.name[:], []byte{0})
	return string(name)
}

// endRing writes what a ring was holding back.
func (c *collector) endRing(r *ring) {
	p := r.process
	if i := slices.Index(p.resizing, r); i >= 0 {
		c.writeResizing(r)
		p.resizing = slices.Delete(p.resizing, i, i+1)
	}
	if name := slotName(r.slot); name != r.name {
		c.catalog.Thread(r.thread).Name = name
	}
}

func (c *collector) endThread(r *ring) {
	c.endRing(r)
	p, tid := r.process, c.catalog.Thread(r.thread).TID
	t := p.threads[tid]
	if t.rings--; t.rings > 0 {
		return
	}
	delete(p.threads, tid)
	*c.next() = trace.Event{Kind: trace.ThreadEnd, Thread: r.thread, Time: p.time}
	if entry := c.catalog.Process(p.id); len(p.threads) == 0 {
		if entry.End = c.clock.now; p.execing {
			entry.Ending = trace.Replaced
		}
	}
}

func (c *collector) noteCommand(p *process, text string) {
	words := strings.Split(strings.TrimSuffix(text, "\x00"), "\x00")
	entry := c.catalog.Process(p.id)
	entry.Command = words[1:]
	c.programs.arrived(entry.PID, words[0])
}

func (c *collector) noteExec(p *process, pid uint32, path string) {
	c.programs.expect(pid, path)
	p.execing = p.execing || pid == c.catalog.Process(p.id).PID
}

func (c *collector) noteExecFailed(p *process, pid uint32) {
	c.programs.cancel(pid)
	p.execing = p.execing && pid != c.catalog.Process(p.id).PID
}

// noteEnding takes a wait status.
func (c *collector) noteEnding(pid, status uint32) {
	id := c.byPID[pid]
	if id == 0 || c.catalog.Process(id).Ending != trace.Unknown {
		return
	}
	entry := c.catalog.Process(id)
	if entry.End == 0 {
		entry.End = c.clock.now
	}
	if wait := syscall.WaitStatus(status); wait.Signaled() {
		entry.Ending, entry.Status = trace.Signaled, uint32(wait.Signal())
	} else {
		entry.Ending, entry.Status = trace.Exited, uint32(wait.ExitStatus())
	}
}

// sampleRSS leaves out shared memory, so that our rings do not count.
func (c *collector) sampleRSS() {
	for _, p := range c.processes {
		if len(p.threads) == 0 {
			continue
		}
		status := procfs.Status(c.catalog.Process(p.id).PID)
		if rss := status.Bytes("RssAnon") + status.Bytes("RssFile"); rss != 0 && rss != p.rss {
			p.rss = rss
			p.time = max(p.time, c.clock.now)
			*c.next() = trace.Event{Kind: trace.RSS, Thread: p.first, Time: p.time, Size: rss}
		}
	}
}

// tidy picks up the names of threads that have been active, which another thread may have set,
// gives forked processes their parents' commands, and forgets the processes that are gone.
func (c *collector) tidy() {
	for _, r := range c.rings {
		entry := c.catalog.Thread(r.thread)
		if r.namedAt == r.tail {
			continue
		}
		r.namedAt = r.tail
		name, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/comm", c.catalog.Process(entry.Process).PID, entry.TID))
		if err == nil && r.slot.alive.Load()&futexOwnerDied == 0 {
			entry.Name = strings.TrimSuffix(string(name), "\n")
		}
	}
	for i := range c.catalog.Processes {
		if entry := &c.catalog.Processes[i]; entry.Command == nil && entry.Parent != 0 {
			entry.Command = c.catalog.Process(entry.Parent).Command
		}
	}
	for number, p := range c.processes {
		entry := c.catalog.Process(p.id)
		if len(p.threads) == 0 && (entry.Ending != trace.Unknown || unix.Kill(int(entry.PID), 0) == unix.ESRCH) {
			delete(c.processes, number)
		}
	}
}
