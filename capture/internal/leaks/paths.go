package leaks

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A path leads from a root through blocks, which it knows only by the stacks that allocated them. No stack is
// on it twice, so all the nodes of a list or a tree have one path.
type path struct {
	root   root
	before pathID
	stack  trace.StackID
	depth  int // zero for the root itself
	bytes  uint64
}

// A root is as much of a pointer's place as a person would want to know.
type root struct {
	kind  trace.Root
	name  string        // of a global, or a thread's ID
	stack trace.StackID // that made a mapping
}

type pathID uint32

type step struct {
	from  pathID
	stack trace.StackID
}

type paths struct {
	all    []path
	steps  map[step]pathID
	starts map[root]pathID

	lastStep step
	lastPath pathID
}

func newPaths() paths {
	return paths{all: make([]path, 1), steps: map[step]pathID{}, starts: map[root]pathID{}}
}

func (p *paths) add(more path) pathID {
	p.all = append(p.all, more)
	return pathID(len(p.all) - 1)
}

// start returns the path that is a root alone.
func (p *paths) start(r root) pathID {
	if p.starts[r] == 0 {
		p.starts[r] = p.add(path{root: r})
	}
	return p.starts[r]
}

func (p *paths) extend(from pathID, stack trace.StackID) pathID {
	if next := (step{from, stack}); next != p.lastStep {
		p.lastStep, p.lastPath = next, p.steps[next]
		if p.lastPath == 0 {
			p.lastPath = p.findOrAdd(from, stack)
			p.steps[next] = p.lastPath
		}
	}
	return p.lastPath
}

// findOrAdd leaves the middle out of a path that is too long.
func (p *paths) findOrAdd(from pathID, stack trace.StackID) pathID {
	const longest = 12
	for id := from; p.all[id].depth > 0; id = p.all[id].before {
		if p.all[id].stack == stack {
			return id
		}
	}
	if before := p.all[from].before; p.all[from].depth == longest {
		if p.steps[step{before, stack}] == 0 {
			p.steps[step{before, stack}] = p.findOrAdd(before, stack)
		}
		return p.steps[step{before, stack}]
	}
	return p.add(path{root: p.all[from].root, before: from, stack: stack, depth: p.all[from].depth + 1})
}

// heaviest returns, for each stack, the path that holds most of its bytes.
func (p *paths) heaviest() map[trace.StackID]pathID {
	best := map[trace.StackID]pathID{}
	for id, path := range p.all {
		if rival := best[path.stack]; path.depth > 0 && (rival == 0 || path.bytes > p.all[rival].bytes) {
			best[path.stack] = pathID(id)
		}
	}
	return best
}

func (p *paths) describe(id pathID, v *trace.Verdict) {
	root := p.all[id].root
	v.Root, v.RootName, v.HeldBytes = root.kind, root.name, p.all[id].bytes
	for id = p.all[id].before; p.all[id].depth > 0; id = p.all[id].before {
		v.Chain = append(v.Chain, uint64(p.all[id].stack))
	}
	if root.kind == trace.OwnMapping {
		v.Chain = append(v.Chain, uint64(root.stack))
	}
	slices.Reverse(v.Chain)
}

// names holds the variables of the files that have been asked about.
type names struct {
	root      string // of the process's file system
	variables map[*procfs.Image]elffile.Symbols
}

func (n names) rootOf(edge rootEdge) root {
	z := edge.zone
	r := root{kind: z.root, stack: z.stack}
	if z.tid != 0 {
		r.name = fmt.Sprint(z.tid)
	} else if z.image != nil {
		r.name = n.variable(z.image, edge.from-z.image.Bias)
	}
	return r
}

func (n names) variable(image *procfs.Image, address uint64) string {
	if _, read := n.variables[image]; !read {
		n.variables[image] = nil
		if file, _ := elffile.First([]string{n.root + image.Path, image.Path}, func(*elffile.File) bool { return true }); file != nil {
			n.variables[image] = file.Variables()
			file.Close()
		}
	}
	if symbol, found := n.variables[image].At(address); found {
		return symbol.Name
	}
	return fmt.Sprintf("%s+%#x", filepath.Base(image.Path), address)
}
