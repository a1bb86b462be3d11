package capture

import (
	"fmt"
	"io"
	"slices"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
)

// A collector turns what the shim writes into a trace. It is the rings' Listener, and hands each
// kind of news to the file that deals with it: processes.go, stacks.go, touches.go,
// usage.go, scans.go, perfmaps.go, patches.go, programs.go or bypasses.go.
type collector struct {
	clock    *rings.Clock
	merger   *rings.Merger
	catalog  trace.Catalog
	warnings warnings
	output   *output
	growth   growth
	touches  touches
	censusTaker
	measuresPages bool
	sampled       []trace.Event // kept only for its space
	spell         *spell        // nil unless a sampling recording has every call for a while

	processTable
	stacks     *stackTable
	programs   *programs
	patchables patchables
	advised    map[string]bool // the interpreters whose switches a warning has given
	scanner    *scanner        // nil unless it is to find lost blocks
	guests     *guests         // nil unless heaptape has attached
	tell       func(message string)
}

func newCollector(memory *rings.Memory, origin trace.Origin, out io.Writer, maxSize int64) (c *collector, err error) {
	c = &collector{clock: memory.Clock, catalog: trace.Catalog{Origin: origin}, processTable: newProcessTable(), patchables: patchables{}, advised: map[string]bool{}}
	c.merger = rings.NewMerger(memory, c)
	c.touches = newTouches(&c.catalog, c.clock.Start)
	c.warnings = warnings{&c.catalog}
	c.stacks, c.programs = newStackTable(&c.catalog), newPrograms(c.warnings, c.omit)
	c.output, err = newOutput(out, &c.catalog, c.stacks, maxSize)
	return c, err
}

func (c *collector) Events(events []trace.Event) {
	if c.catalog.Origin.SampleInterval != 0 {
		c.writeSampled(events)
		return
	}
	c.followLargeBlocks(events)
	if c.scanner != nil {
		c.followBlocks(events)
	}
	if c.measuresPages {
		c.spotAllocator(events)
	}
	c.output.write(events, c.merger.Calls)
}

// followLargeBlocks picks out the few events that may concern one.
func (c *collector) followLargeBlocks(events []trace.Event) {
	for i := range events {
		e := &events[i]
		if e.Size < largeBlock && e.Old == 0 && e.Kind != trace.Gap && !c.growth.holds(e.Addr) && *c.touches.countAt(e.Addr) == 0 {
			continue
		}
		c.growth.observe(events[i : i+1])
		if c.measuresPages {
			c.touches.observe(events[i : i+1])
		}
	}
}

func (c *collector) DefineStack(number rings.Number, stack rings.Stack) {
	p := c.processes[number]
	if slices.ContainsFunc(stack.Addresses, func(address uint64) bool { return address&rings.NoModule != 0 }) {
		c.findPerfMap(p)
	}
	c.stacks.define(&p.stacks, stack)
}

func (c *collector) StackID(number rings.Number, hash uint64) trace.StackID {
	return c.processes[number].stacks.byHash(hash)
}

func (c *collector) Note(number rings.Number, note rings.Note) {
	p := c.processes[number]
	switch note := note.(type) {
	case rings.Module:
		c.stacks.defineModule(&p.stacks, note, p.pids.InProc)
	case rings.Unloaded:
		p.stacks.age()
	case rings.Command:
		c.catalog.Process(p.id).Command, p.executable = note.Arguments, note.Executable
		p.pythonMalloc = note.PythonMalloc
		c.programs.arrived(p, c.keysOf(p))
		if c.guests != nil {
			c.welcome(p)
		}
	case rings.Ready:
		c.noteReady(p, note)
	case rings.Exiting:
		c.lookLast(p)
		p.exited = true
		if c.scanner != nil {
			c.scanAtExit(p, note)
		}
	case rings.Exec:
		c.programs.expect(note)
		p.execing = p.execing || p.is(note.PID, note.Namespace)
	case rings.ExecFailed:
		c.programs.cancel(note)
		p.execing = p.execing && !p.is(note.PID, note.Namespace)
	case rings.Reaped:
		c.noteEnding(pidKey{p.pids.Namespace, note.PID}, note.Latest, note.Status)
	case rings.Bypass:
		if note.Way == rings.Import || note.Way == rings.Ahead && note.Name == "" {
			p.bypasses = append(p.bypasses, note)
		} else {
			c.noteBypass(p, note)
		}
	case rings.Mapped:
		p.own.Add(note.Start, note.Size, p.stacks.byHash(note.StackHash))
		if c.looks != nil {
			p.ownSeen.Add(note.Start, note.Size, p.stacks.byHash(note.StackHash))
		}
	case rings.Unmapped:
		p.own.Remove(note.Start, note.Size)
	case rings.Control:
		c.noteControl(p, trace.Control(note))
	case rings.Setting:
		c.noteVariable(p, string(note))
	}
}

// expectProgram takes the first program, whose start no shim sees.
func (c *collector) expectProgram(pid int, path string) {
	c.programs.expect(rings.Exec{PID: uint32(pid), Namespace: c.namespace, Obstacle: ownObstacle(), Path: path})
}

func (c *collector) anyExpectedIsRunning() bool { return c.programs.anyRunning(c.isRunning) }

// ageStacks comes before a new window, in which the shim changes all its hashes.
func (c *collector) ageStacks() {
	for _, p := range c.processes {
		p.stacks.age()
	}
}

// tidy does what is too slow for every round.
func (c *collector) tidy() {
	c.updateNames()
	c.forgetEnded()
	c.programs.tidy(c.hasEnded)
}

// finish completes the catalog.
func (c *collector) finish() {
	c.takeSights()
	c.updateNames()
	for _, p := range c.processes {
		c.closeBooks(p)
	}
	c.stacks.nameLocations(true)
	c.programs.finish()
}

// warnings adds to a catalog's, each text once.
type warnings struct{ catalog *trace.Catalog }

func (w warnings) add(format string, arguments ...any) {
	const most = 1000
	warning := trace.Warning{Text: fmt.Sprintf(format, arguments...)}
	if len(w.catalog.Warnings) < most && !slices.Contains(w.catalog.Warnings, warning) {
		w.catalog.Warnings = append(w.catalog.Warnings, warning)
	}
}
