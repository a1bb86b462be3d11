package capture

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/procfs"
)

// This file keeps the catalog's processes and threads: their pids, names and endings.

// A pidKey names a process wherever it is. A pid alone does not: each namespace has its own.
type pidKey struct{ namespace, pid uint32 }

type processTable struct {
	namespace  uint32 // our own
	procIsOurs bool   // /proc goes by our own pids, and not an outer namespace's

	processes map[rings.Number]*process    // those that may still be running
	byID      map[trace.ProcessID]*process // the same
	byKey     map[pidKey][]*process        // the same, from the oldest
	ids       []trace.ProcessID            // of all, by number, as a parent may end long before its child first allocates
	commanded int                          // how many of the catalog's have been given their parents' commands
	followed  []*process                   // those with whose pid another program has started, in this drain
}

func newProcessTable() processTable {
	return processTable{namespace: procfs.Namespace(procfs.Self()), procIsOurs: procfs.Self() == os.Getpid(),
		processes: map[rings.Number]*process{}, byID: map[trace.ProcessID]*process{}, byKey: map[pidKey][]*process{}}
}

type process struct {
	number     rings.Number
	id         trace.ProcessID
	parent     rings.Number
	pids       rings.PIDs
	executable string
	stacks     processStacks
	omitted    []trace.Cause
	usage
	patchState
	scanState
	pythonMalloc bool
	nextPerfLook time.Time

	execing bool // it has called exec, and that has not failed
	exited  bool // it has said that it is about to end
	gone    bool // it is known to have ended
	overdue bool // it had ended by the last tidying
}

func (p *process) is(pid, namespace uint32) bool {
	return pid != 0 && pid == p.pids.Own && (namespace == p.pids.Namespace || namespace == 0)
}

// keysOf returns how a process knows itself and, if that differs, how we know it.
func (t *processTable) keysOf(p *process) (keys []pidKey) {
	if p.pids.Own != 0 && p.pids.Namespace != 0 {
		keys = append(keys, pidKey{p.pids.Namespace, p.pids.Own})
	}
	if p.pids.Namespace != t.namespace && p.pids.InProc != 0 && t.procIsOurs {
		keys = append(keys, pidKey{t.namespace, p.pids.InProc})
	}
	return keys
}

// findInProc returns a process's directory in our /proc, or zero.
func (t *processTable) findInProc(key pidKey) uint32 {
	if key.namespace == 0 || key.pid == 0 {
		return 0
	} else if key.namespace == t.namespace && t.procIsOurs {
		return key.pid
	}
	for _, pid := range slices.Backward(procfs.All()) {
		if procfs.Namespace(pid) == key.namespace && procfs.InnerID(pid) == key.pid {
			return uint32(pid)
		}
	}
	return 0
}

func (t *processTable) isRunning(key pidKey) bool { return procfs.Running(int(t.findInProc(key))) }

// hasEnded is false for a process that we have no way to see.
func (t *processTable) hasEnded(key pidKey) bool {
	return key.namespace == t.namespace && t.procIsOurs && !t.isRunning(key)
}

func (c *collector) ProcessBegan(birth rings.Birth) {
	p := &process{number: birth.Number, id: trace.ProcessID(len(c.catalog.Processes) + 1), parent: birth.Parent, pids: birth.PIDs}
	own := pidKey{p.pids.Namespace, p.pids.Own}
	if p.pids.InProc == 0 { // it has another /proc than ours, or none
		p.pids.InProc = c.findInProc(own)
	}
	if birth.Parent == 0 {
		for _, earlier := range c.byKey[own] {
			if earlier.number < p.number {
				c.followed = append(c.followed, earlier)
			}
		}
	}
	c.catalog.Processes = append(c.catalog.Processes, trace.Process{PID: cmp.Or(p.pids.InProc, p.pids.Own), Parent: c.idOf(birth.Parent), Start: birth.Time})
	c.processes[p.number], c.byID[p.id] = p, p
	c.noteID(p)
	for _, key := range c.keysOf(p) {
		c.byKey[key] = append(c.byKey[key], p)
	}
	if parent := c.processes[p.parent]; parent != nil {
		p.executable = parent.executable
		c.inherit(p, parent, birth.Time)
		for _, cause := range parent.omitted {
			c.omit(p, cause)
		}
	}
}

// mostProcesses bounds the table of IDs, whatever numbers the program may have written.
const mostProcesses = 1 << 24

func (t *processTable) noteID(p *process) {
	if p.number < mostProcesses {
		t.ids = dense.Reach(t.ids, int(p.number))
		t.ids[p.number] = p.id
	}
}

func (t *processTable) idOf(number rings.Number) trace.ProcessID {
	if int(number) >= len(t.ids) {
		return 0
	}
	return t.ids[number]
}

func (c *collector) bury(p *process) {
	p.gone = true
	c.merger.Bury(p.number)
}

// buryReplaced comes after a drain, which has read the news of any exec. A new program alone is no
// proof: an emulator and its guest share a pid.
func (c *collector) buryReplaced() {
	for _, p := range c.followed {
		if p.execing {
			c.bury(p)
		}
	}
	c.followed = c.followed[:0]
}

func (c *collector) ThreadBegan(number rings.Number, tid uint32, name string) trace.ThreadID {
	p := c.processes[number]
	if tid == p.pids.Own {
		tid = c.catalog.Process(p.id).PID
	}
	c.catalog.Threads = append(c.catalog.Threads, trace.Thread{Process: p.id, TID: tid, Name: name})
	return trace.ThreadID(len(c.catalog.Threads))
}

func (c *collector) ThreadNamed(id trace.ThreadID, name string) { c.catalog.Thread(id).Name = name }

func (c *collector) ThreadsEnded(number rings.Number) {
	p := c.processes[number]
	entry := c.catalog.Process(p.id)
	entry.End = c.clock.Now
	if p.execing { // any status that its pid has ended with was the next program's
		entry.Ending, entry.Status = trace.Replaced, 0
	}
}

func (c *collector) noteOurChildEnded(pid int, status syscall.WaitStatus) {
	c.noteEnding(pidKey{c.namespace, uint32(pid)}, math.MaxUint32, status)
}

// noteEnding gives a status to the last process with a key. One after latest has reused the pid.
func (c *collector) noteEnding(key pidKey, latest rings.Number, status syscall.WaitStatus) {
	var last *process
	for _, p := range c.byKey[key] {
		if p.number > latest {
			continue
		}
		c.bury(p)
		if last == nil || p.number > last.number {
			last = p
		}
	}
	if last == nil {
		return
	}
	entry := c.catalog.Process(last.id)
	if entry.Ending != trace.Unknown {
		return
	}
	entry.End = cmp.Or(entry.End, c.clock.Now)
	if status.Signaled() {
		entry.Ending, entry.Status = trace.Signaled, uint32(status.Signal())
	} else {
		entry.Ending, entry.Status = trace.Exited, uint32(status.ExitStatus())
	}
}

// isVisible says whether /proc still describes this program, and no other with its pid.
func (c *collector) isVisible(p *process) bool {
	return p.pids.InProc != 0 && !p.execing && !p.gone && c.merger.HasThreads(p.number)
}

// updateNames picks up the names of threads that have been active, which another thread may have
// set, and gives forked processes their parents' commands.
func (c *collector) updateNames() {
	outerTIDs := map[rings.Number]map[uint32]int{} // for processes in other namespaces
	for t := range c.merger.Active() {
		p, tid := c.processes[t.Process], int(t.TID)
		if !c.isVisible(p) {
			continue
		}
		if p.pids.Namespace != c.namespace || !c.procIsOurs {
			if outerTIDs[p.number] == nil {
				outerTIDs[p.number] = threadsByInnerID(int(p.pids.InProc))
			}
			tid = outerTIDs[p.number][t.TID]
		}
		if name, err := os.ReadFile(procfs.Path(p.pids.InProc, fmt.Sprintf("task/%d/comm", tid))); err == nil {
			c.catalog.Thread(t.ID).Name = strings.TrimSuffix(string(name), "\n")
		}
	}
	for ; c.commanded < len(c.catalog.Processes); c.commanded++ {
		if entry := &c.catalog.Processes[c.commanded]; entry.Parent != 0 {
			entry.Command = c.catalog.Process(entry.Parent).Command
		}
	}
}

func threadsByInnerID(pid int) map[uint32]int {
	threads := map[uint32]int{}
	for _, tid := range procfs.Threads(pid) {
		threads[procfs.InnerID(tid)] = tid
	}
	return threads
}

// forgetEnded drops the processes that had ended by the last call, so their statuses are in.
func (c *collector) forgetEnded() {
	for _, p := range c.processes {
		if p.overdue && !c.merger.HasThreads(p.number) {
			c.forget(p)
			continue
		}
		if !p.gone && c.hasBeenReaped(p) {
			c.bury(p)
		}
		p.overdue = p.gone
	}
}

// hasBeenReaped asks the kernel where it can, since /proc may hide other users' processes.
func (c *collector) hasBeenReaped(p *process) bool {
	if p.pids.InProc == 0 {
		return false
	} else if c.procIsOurs {
		return syscall.Kill(int(p.pids.InProc), 0) == syscall.ESRCH
	}
	return procfs.State(int(p.pids.InProc)) == ""
}

func (c *collector) forget(p *process) {
	c.merger.Forget(p.number)
	c.closeBooks(p)
	delete(c.processes, p.number)
	delete(c.byID, p.id)
	for _, key := range c.keysOf(p) {
		c.byKey[key] = slices.DeleteFunc(c.byKey[key], func(other *process) bool { return other == p })
		if len(c.byKey[key]) == 0 {
			delete(c.byKey, key)
		}
	}
}
