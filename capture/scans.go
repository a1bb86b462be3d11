package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/heaptape/heaptape/capture/internal/attach"
	"github.com/heaptape/heaptape/capture/internal/leaks"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/units"
)

// This file is for Options.FindLeaks. It decides when to scan a process, and holds that still meanwhile.

type scanner struct {
	stream       *blocks.Stream
	memory       *rings.Memory
	trustSeccomp bool
	exiting      []stillness // those that were stopped during this drain
}

// scanState is a process's part.
type scanState struct {
	heap    leaks.Heap
	scanned bool // or that has been tried
}

// A stillness is a process with its threads stopped.
type stillness struct {
	*process
	threads []leaks.Thread
	exit    uint64
	thaw    func()
}

func (c *collector) followBlocks(events []trace.Event) {
	for _, part := range c.scanner.stream.Resolve(events) {
		if p := c.byID[part.Process]; p != nil {
			p.heap.Add(part.Ops)
		}
	}
}

// scanAtExit comes in the middle of a drain, while the exiting thread waits. Any other threads may have
// made calls since the drain began, so they are stopped now, and the scan follows the next.
func (c *collector) scanAtExit(p *process, note rings.Exiting) {
	exiting := leaks.Thread{TID: int(p.pids.InProc), StackPointer: note.StackPointer, ThreadPointer: note.ThreadPointer, Exiting: true}
	if tids := attach.LiveThreads(int(p.pids.InProc)); len(tids) == 1 {
		exiting.TID = tids[0]
		c.scan(stillness{p, []leaks.Thread{exiting}, note.Exit, func() {}})
	} else if s, ok := c.freeze(p, true); ok {
		s.exit = note.Exit
		if i := slices.IndexFunc(s.threads, func(t leaks.Thread) bool { return t.ThreadPointer == note.ThreadPointer }); i >= 0 {
			exiting.TID = s.threads[i].TID
			s.threads[i] = exiting
		}
		c.scanner.exiting = append(c.scanner.exiting, s)
	}
}

// scanExiting follows each drain.
func (c *collector) scanExiting() {
	for c.scanner != nil && len(c.scanner.exiting) > 0 {
		stopped := c.scanner.exiting
		c.scanner.exiting = nil
		c.merger.Drain()
		for _, s := range stopped {
			c.scan(s)
		}
	}
}

// scanRunning comes at the end of a window. In the middle of a realloc a block may be in either place, so
// it tries for a moment when no thread is.
func (c *collector) scanRunning() {
	const tries = 20
	for _, p := range slices.SortedFunc(maps.Values(c.processes), func(a, b *process) int { return cmp.Compare(a.id, b.id) }) {
		tids := attach.LiveThreads(int(p.pids.InProc))
		if p.gone || p.execing || p.exited || len(tids) == 0 || procfs.MappedInode(tids[0], rings.MemoryLink) == 0 { // another may have its pid
			continue
		}
		for try := 1; ; try++ {
			began := time.Now()
			s, ok := c.freeze(p, false)
			if !ok {
				break
			}
			c.merger.Drain()
			if try == tries || !c.merger.IsResizing(p.number) {
				thaw := s.thaw
				s.thaw = func() {
					thaw()
					c.tell(fmt.Sprintf("process %d was stopped for %s, to look for lost blocks", p.pids.InProc, units.Duration(time.Since(began))))
				}
				c.scan(s)
				break
			}
			s.thaw()
			time.Sleep(time.Millisecond)
		}
		c.scanExiting()
	}
}

func (c *collector) freeze(p *process, exiting bool) (s stillness, ok bool) {
	pid, filters := int(p.pids.InProc), func(pid int) string {
		return procfs.Status(pid).Text("Seccomp") + procfs.Status(pid).Text("Seccomp_filters")
	}
	switch {
	case pid == 0 || !c.procIsOurs:
		c.noteUnscanned(p, "/proc does not show it by a pid that heaptape can use; mount the /proc of heaptape's own pid namespace")
		return s, false
	case c.guests == nil && !c.scanner.trustSeccomp && filters(pid) != filters(os.Getpid()):
		c.noteUnscanned(p, "its seccomp filter might kill a thread that is stopped and goes on; give --trust-seccomp if it allows restart_syscall")
		return s, false
	}
	registers, thaw, err := attach.Freeze(pid, exiting)
	if err != nil {
		c.noteUnscanned(p, err.Error())
		return s, false
	}
	s = stillness{process: p, thaw: thaw}
	for _, r := range registers {
		s.threads = append(s.threads, leaks.Thread{TID: r.TID, StackPointer: r.StackPointer, ThreadPointer: r.ThreadPointer, Registers: r.Others})
	}
	return s, true
}

func (c *collector) scan(s stillness) { c.scanner.memory.WhileBusy(func() { c.readAndJudge(s) }) }

// readAndJudge lets the process go as soon as it has been read.
func (c *collector) readAndJudge(s stillness) {
	p := s.process
	var graph *leaks.Graph
	var err error
	if c.scanner.memory.Lost() > 0 || c.merger.Overwritten || slices.Contains(p.omitted, trace.Bypassed) {
		err = errors.New("some of its calls were not seen, so a block that was freed could pass for lost; see the other warnings")
	} else {
		target := leaks.Process{Threads: s.threads, Exit: s.exit, Ours: rings.MemoryLink,
			OnGlibc: !p.hasOwnAllocator && allocatorOf(uint32(s.threads[0].TID)) == "glibc", Unsure: len(p.omitted) > 0 || c.merger.IsResizing(p.number)}
		for span, stack := range p.own.All() {
			target.Mappings = append(target.Mappings, leaks.Mapping{Span: span, Stack: stack})
		}
		graph, err = p.heap.Read(target)
	}
	s.thaw()
	if errors.Is(err, fs.ErrPermission) {
		err = errors.New("heaptape may not read its memory; be root, or let its user trace it")
	}
	if err != nil {
		c.noteUnscanned(p, err.Error())
		return
	}
	scan := trace.Scan{Process: p.id, Time: c.clock.Now, Extent: trace.WholeHeap}
	if graph.Partial {
		scan.Extent = trace.RecordedBlocks
	}
	p.scanned, c.catalog.Scans = true, append(c.catalog.Scans, scan)
	for _, verdict := range graph.Judge(&c.catalog) {
		verdict.Scan = uint32(len(c.catalog.Scans))
		c.catalog.Verdicts = append(c.catalog.Verdicts, verdict)
	}
}

func (c *collector) noteUnscanned(p *process, why string) {
	p.scanned = true
	c.catalog.Scans = append(c.catalog.Scans, trace.Scan{Process: p.id, Time: c.clock.Now, Extent: trace.NotScanned})
	subject := cmp.Or(p.executable, "the program")
	if p.parent != 0 { // its many siblings may share the warning, and its parent may have been scanned
		subject = "at least one child process, running " + subject + ","
	}
	c.warnings.add("%s was not scanned for lost blocks: %s", subject, why)
}

// closeScans accounts for a process that was never scanned. One that ran another program has no heap left to lose.
func (c *collector) closeScans(p *process) {
	if c.scanner == nil {
		return
	}
	c.scanner.stream.Forget(p.id)
	switch {
	case p.scanned || p.execing:
	case c.catalog.Process(p.id).Ending == trace.Signaled:
		c.noteUnscanned(p, "a signal killed it; have it call exit, or end the recording first with --duration or `heaptape pause`")
	case c.guests != nil:
		c.noteUnscanned(p, "it ended before the attach did, and only `heaptape record` can scan a process as it exits")
	default:
		c.noteUnscanned(p, "it ended by a raw system call, under a seccomp filter, or while recording was off; end the recording first with --duration or `heaptape pause`")
	}
}
