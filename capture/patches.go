package capture

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/heaptape/heaptape/capture/internal/hooks"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// This file answers a starting program's shim, which asks whether there is an allocator to patch.

// patchables remembers what each file holds. A nil entry is a file with no allocator.
type patchables map[fileIdentity]*patchable

type fileIdentity struct {
	path          string
	size, written int64
}

type patchable struct {
	*hooks.Patchable
	path, title string
	err         error // why it cannot be patched
	told        bool
}

// patchState is a process's part.
type patchState struct {
	planned         *patchable
	bypasses        []rings.Bypass // those that a patch would close
	hasOwnAllocator bool           // its blocks may be in memory that it maps itself
	isLinkedIn      bool           // and it is part of the executable
	patchedName     string         // the allocator that was patched, if it is one that we know
}

// find takes a file's path as a process knows it, and some ways to reach it.
func (all patchables) find(which rings.Patched, path, root string, ways ...string) *patchable {
	for _, way := range ways {
		info, err := os.Stat(way)
		if err != nil {
			continue
		}
		identity := fileIdentity{path, info.Size(), info.ModTime().UnixNano()}
		if _, known := all[identity]; !known {
			all[identity] = examine(which, way, root, path)
		}
		return all[identity]
	}
	return nil
}

func examine(which rings.Patched, way, root, path string) *patchable {
	file, err := elffile.Open(way)
	if err != nil {
		return nil
	}
	defer file.Close()
	var allocator *hooks.Allocator
	if which == rings.PatchedLibrary {
		allocator = hooks.InLibrary(file)
	} else {
		allocator = hooks.InProgram(file, root, path)
	}
	// A compiler may know that a simple allocator leaves some registers alone, and a hook would not.
	// Those that we know all call libc, so their callers can count on none.
	if allocator == nil || allocator.Name == "" {
		return nil
	}
	p := &patchable{path: path, title: allocator.Title()}
	p.Patchable, p.err = hooks.Load(allocator, file)
	return p
}

func (c *collector) Answer(number rings.Number, q rings.Question) []byte {
	p := c.processes[number]
	root := procfs.Path(p.pids.InProc, "root")
	ways := []string{root + p.executable, p.executable}
	if link, _ := os.Readlink(procfs.Path(p.pids.InProc, "exe")); link == p.executable { // it may have been deleted
		ways[0] = procfs.Path(p.pids.InProc, "exe")
	} else if !strings.HasPrefix(p.executable, "/") {
		ways[0] = procfs.Path(p.pids.InProc, "cwd/"+p.executable)
	}
	found, which, bias := c.patchables.find(rings.PatchedExecutable, p.executable, root, ways...), rings.PatchedExecutable, q.ExecutableBias
	if found == nil && q.Library != "" {
		found, which, bias = c.patchables.find(rings.PatchedLibrary, q.Library, root, root+q.Library, q.Library), rings.PatchedLibrary, q.LibraryBias
	}
	p.planned = found
	switch {
	case found == nil:
		return hooks.Nothing()
	case q.Trampolines == 0 && found.err == nil:
		return found.AskForRoom(bias)
	case found.err != nil:
		return hooks.Refusal()
	case len(procfs.Threads(int(p.pids.InProc))) > 1:
		p.planned = &patchable{path: found.path, title: found.title, err: errors.New("threads were running before the shim started")}
		return hooks.Refusal()
	}
	plan, err := found.Plan(uint64(which), bias, q.Trampolines)
	if err != nil {
		p.planned = &patchable{path: found.path, title: found.title, err: err}
		return hooks.Refusal()
	}
	return plan
}

// noteReady ends a program's start-up, and says what of its heap is seen.
func (c *collector) noteReady(p *process, ready rings.Ready) {
	isSeen := ready.Patched == rings.PatchedExecutable || ready.Wrapped
	p.hasOwnAllocator = ready.Patched != rings.PatchedNothing || ready.Wrapped
	p.isLinkedIn = isSeen
	switch found := p.planned; {
	case found == nil:
	case ready.Patched != rings.PatchedNothing:
		p.patchedName = found.Name
		if !found.told {
			found.told = true
			c.tell(fmt.Sprintf("recording %s in %s, at %s", found.title, found.path, found.Describe()))
		}
	case !ready.Wrapped:
		why := "its code may not be changed, or is not that of its file"
		if found.err != nil {
			why = found.err.Error()
		}
		c.warnings.add("none of the entry points of %s in %s was hooked: %s", found.title, found.path, why)
	}
	for _, bypass := range p.bypasses {
		if !p.hasOwnAllocator {
			c.noteBypass(p, bypass)
		}
	}
	c.programs.examine(p, program{p.executable, p.pythonMalloc, isSeen})
}
