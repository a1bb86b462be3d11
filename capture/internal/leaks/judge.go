package leaks

import (
	"cmp"
	"maps"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

var (
	runtimeLibrary = regexp.MustCompile(`^(libc|libstdc\+\+|libc\+\+|libc\+\+abi|libgcc_s)\.so|^ld-linux`)
	loader         = regexp.MustCompile(`^ld-linux`)
)

// An origin says who asked for a block.
type origin uint8

const (
	byProgram origin = iota + 1
	byRuntime        // libc, or the C++ library for its own purposes
	byLoader         // which keeps some of its blocks in ways that are no pointers
)

// A judge gives each block a state, and a path by which it is held.
type judge struct {
	*Graph
	catalog *trace.Catalog
	origins []origin // by StackID; zero until it is asked for
	states  []trace.State
	held    []pathID // of each block
	queue   []node
	paths
}

// Judge sums the blocks by stack and state. The results have no Scan.
func (g *Graph) Judge(catalog *trace.Catalog) []trace.Verdict {
	j := &judge{Graph: g, catalog: catalog, origins: make([]origin, len(catalog.Stacks)+1),
		states: make([]trace.State, len(g.blocks)), held: make([]pathID, len(g.blocks)), paths: newPaths()}
	names := names{procfs.Path(g.pid, "root"), map[*procfs.Image]elffile.Symbols{}}
	j.markRuntime()
	// A block goes to the first kind of root that reaches it, so to a name if it can.
	for _, kind := range []trace.Root{trace.Global, trace.ThreadLocal, trace.OwnMapping, trace.ThreadStack, trace.Register, trace.OtherMemory} {
		for _, edge := range g.roots {
			if edge.zone.root == kind && j.states[edge.to] == 0 {
				j.reach(edge.to, j.start(names.rootOf(edge)))
			}
		}
		j.spread()
	}
	fromRuntime := j.start(root{kind: trace.OtherMemory})
	for n, state := range j.states {
		if state == trace.Runtimes {
			j.held[n] = fromRuntime
			j.queue = append(j.queue, node(n))
		}
	}
	j.spread()
	j.markLost()
	return j.verdicts()
}

func (j *judge) edgesOf(n node) []node { return j.edges[j.firstEdges[n]:j.firstEdges[n+1]] }

func (j *judge) originOf(n node) origin {
	id := j.blocks[n].stack
	if j.origins[id] != 0 {
		return j.origins[id]
	}
	var modules [2]string // of the innermost frames
	for i, s := 0, id; i < len(modules) && s != 0; i, s = i+1, j.catalog.Stack(s).Caller {
		if module := j.catalog.Location(j.catalog.Stack(s).Location).Module; module != 0 {
			modules[i] = filepath.Base(j.catalog.Module(module).Path)
		}
	}
	switch {
	case loader.MatchString(modules[0]):
		j.origins[id] = byLoader
	case runtimeLibrary.MatchString(modules[0]) && runtimeLibrary.MatchString(modules[1]): // so not strdup, nor operator new
		j.origins[id] = byRuntime
	default:
		j.origins[id] = byProgram
	}
	return j.origins[id]
}

// markRuntime finds the blocks that the runtime both allocated and holds.
func (j *judge) markRuntime() {
	var pending []node
	mark := func(n node) {
		if j.states[n] == 0 && j.originOf(n) != byProgram {
			j.states[n], pending = trace.Runtimes, append(pending, n)
		}
	}
	for n := range node(len(j.blocks)) {
		if j.originOf(n) == byLoader {
			mark(n)
		}
	}
	for _, root := range j.roots {
		if image := root.zone.image; image != nil && runtimeLibrary.MatchString(filepath.Base(image.Path)) {
			mark(root.to)
		}
	}
	for i := 0; i < len(pending); i++ {
		for _, to := range j.edgesOf(pending[i]) {
			mark(to)
		}
	}
}

func (j *judge) reach(n node, from pathID) {
	j.states[n], j.held[n] = trace.Reachable, j.extend(from, j.blocks[n].stack)
	j.all[j.held[n]].bytes += j.blocks[n].size
	j.queue = append(j.queue, n)
}

// spread goes breadth first, so each block gets a shortest path.
func (j *judge) spread() {
	for i := 0; i < len(j.queue); i++ {
		for _, to := range j.edgesOf(j.queue[i]) {
			if j.states[to] == 0 {
				j.reach(to, j.held[j.queue[i]])
			}
		}
	}
	j.queue = j.queue[:0]
}

// markLost calls a block indirectly lost if another lost one points to it. Of a cycle that nothing else
// points to, the lowest is directly lost. For these blocks, held is the node that led to them.
func (j *judge) markLost() {
	for leader := range node(len(j.blocks)) {
		if j.states[leader] != 0 {
			continue
		}
		j.states[leader] = trace.DirectlyLost
		for pending := append(j.queue[:0], leader); len(pending) > 0; j.queue = pending {
			n := pending[len(pending)-1]
			pending = pending[:len(pending)-1]
			for _, to := range j.edgesOf(n) {
				if j.states[to] == 0 {
					pending = append(pending, to)
				} else if j.states[to] != trace.DirectlyLost || to == leader {
					continue
				}
				j.states[to], j.held[to] = trace.IndirectlyLost, pathID(leader)
			}
		}
	}
}

// leaderOf returns the directly lost block behind an indirectly lost one.
func (j *judge) leaderOf(n node) node {
	leader := n
	for j.states[leader] == trace.IndirectlyLost {
		leader = node(j.held[leader])
	}
	for n != leader { // or a long list that was built backwards would take its length squared
		n, j.held[n] = node(j.held[n]), pathID(leader)
	}
	return leader
}

func (j *judge) verdicts() []trace.Verdict {
	type key struct {
		stack, leader trace.StackID
		state         trace.State
	}
	sums := map[key]*trace.Verdict{}
	var last key
	var sum *trace.Verdict
	for n, b := range j.blocks {
		k := key{stack: b.stack, state: j.states[n]}
		if k.state == trace.IndirectlyLost {
			k.leader = j.blocks[j.leaderOf(node(n))].stack
		}
		if k != last {
			if sums[k] == nil {
				sums[k] = &trace.Verdict{Stack: k.stack, State: k.state}
			}
			sum, last = sums[k], k
		}
		sum.Bytes, sum.Blocks = sum.Bytes+b.size, sum.Blocks+1
	}
	const mostChains = 2000
	var verdicts []trace.Verdict
	heaviest, chains := j.heaviest(), 0
	for _, k := range slices.SortedFunc(maps.Keys(sums), func(a, b key) int {
		return cmp.Or(cmp.Compare(sums[b].Bytes, sums[a].Bytes), cmp.Compare(a.stack, b.stack), cmp.Compare(a.state, b.state), cmp.Compare(a.leader, b.leader))
	}) {
		v := *sums[k]
		if k.state == trace.IndirectlyLost {
			v.Chain = []uint64{uint64(k.leader)}
		} else if k.state == trace.Reachable && chains < mostChains {
			j.describe(heaviest[k.stack], &v)
			chains++
		}
		verdicts = append(verdicts, v)
	}
	return verdicts
}
