package capture

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/internal/attach"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// guests follows the processes of an attached recording. Their shim cannot have the kernel tell of a
// thread's end, and does not see an exec, so both are found by looking.
type guests struct {
	target *attach.Process
	all    map[rings.Number]*guest
}

type guest struct {
	pid    int
	memory *os.File // reads as empty once the program has ended or been replaced

	// For one in another pid namespace: our IDs for its threads, and how often each was not found.
	outer  map[uint32]int
	misses map[uint32]int
}

func newGuests(target *attach.Process) *guests {
	return &guests{target: target, all: map[rings.Number]*guest{}}
}

// welcome does for the attached process what the rest of a shim's start-up would.
func (c *collector) welcome(p *process) {
	target := c.guests.target
	for _, variable := range target.Environment() {
		p.pythonMalloc = p.pythonMalloc || strings.HasPrefix(variable, "PYTHONMALLOC=malloc")
		if strings.Contains(variable, "MALLOC_") || strings.HasPrefix(variable, "GLIBC_TUNABLES=") {
			c.noteVariable(p, variable)
		}
	}
	p.hasOwnAllocator = target.LinkedIn != nil || target.Wrapped
	p.isLinkedIn = p.hasOwnAllocator
	if a := target.LinkedIn; a != nil {
		p.patchedName = a.Name
		c.tell(fmt.Sprintf("recording %s in %s, at %s", a.Title(), p.executable, a.Describe()))
	}
	if target.Unhooked != "" {
		c.warnings.add("%s", target.Unhooked)
		c.omit(p, trace.UnseenAllocator)
	}
	c.programs.examine(p, program{p.executable, p.pythonMalloc, p.hasOwnAllocator || target.Unhooked != ""})
}

// lookForEnds comes after a drain, so that every thread that it asks about was there before it looked.
func (c *collector) lookForEnds() {
	for number, p := range c.processes {
		if p.gone || p.pids.InProc == 0 {
			continue
		}
		g := c.guests.all[number]
		if g == nil {
			g = &guest{pid: int(p.pids.InProc), misses: map[uint32]int{}}
			g.memory, _ = os.Open(procfs.Path(g.pid, "mem"))
			c.guests.all[number] = g
		}
		if !c.guests.target.IsShimIn(g.memory) && (g.memory != nil || !procfs.Running(g.pid)) {
			p.execing = procfs.Running(g.pid) && procfs.Status(g.pid).Bytes("VmSize") > 0
			c.bury(p)
			g.memory.Close()
			delete(c.guests.all, number)
		}
	}
	listed := map[*guest]bool{}
	c.merger.EndThreads(func(t rings.Thread) bool {
		g, p := c.guests.all[t.Process], c.processes[t.Process]
		if g == nil {
			return false
		} else if p.pids.Namespace == c.namespace && c.procIsOurs {
			return !g.has(int(t.TID))
		}
		if g.outer[t.TID] == 0 && !listed[g] {
			g.outer, listed[g] = threadsByInnerID(g.pid), true
		}
		return g.hasLost(t.TID)
	})
}

func (g *guest) has(tid int) bool {
	_, err := os.Lstat(procfs.Path(g.pid, fmt.Sprint("task/", tid)))
	return !errors.Is(err, fs.ErrNotExist)
}

// hasLost takes a thread's own ID. A listing can miss a thread while others end, so one is not enough.
func (g *guest) hasLost(tid uint32) bool {
	const enough = 3
	if outer := g.outer[tid]; outer != 0 {
		delete(g.misses, tid)
		return !g.has(outer)
	}
	g.misses[tid]++
	lost := g.misses[tid] >= enough
	if lost {
		delete(g.misses, tid)
	}
	return lost
}

// close returns the pids of those that were running at the last look, the attached one first.
func (all *guests) close() []int {
	pids := []int{all.target.PID}
	for _, g := range all.all {
		g.memory.Close()
		if !slices.Contains(pids, g.pid) {
			pids = append(pids, g.pid)
		}
	}
	return pids
}
