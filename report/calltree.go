package report

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
)

// A CallTree is what a flame graph shows: a profile's figures, summed over calls that come by the
// same functions.
type CallTree struct {
	Types []string   // the profile's sample types
	Units []string   // of each: "bytes" or "count"
	Nodes []CallNode // the root first, and then from the widest, so a parent comes before its children
}

// A CallNode is one function, as reached by one chain of callers.
type CallNode struct {
	Parent   int     // an index into the tree's Nodes
	Function string  // "all" for the root
	Values   []int64 // for each of the tree's Types, with all that the function calls
}

// CallTree returns the widest nodes of the tree, up to a number. The report must have come from [Build].
func (r *Report) CallTree(mostNodes int) CallTree {
	b := treeBuilder{catalog: r.outcome.Catalog, names: r.names, children: map[treeEdge]int{}, byStack: map[trace.StackID]int{}}
	b.child(0, "all")
	for i := range r.samples {
		values := b.nodes[b.nodeOf(r.samples[i].Stack)].Values
		for j, t := range sampleTypes {
			values[j] += int64(t.value(&r.samples[i].Usage))
		}
	}
	for i := len(b.nodes) - 1; i > 0; i-- {
		for j, value := range b.nodes[i].Values {
			b.nodes[b.nodes[i].Parent].Values[j] += value
		}
	}
	tree := CallTree{Nodes: widest(b.nodes, mostNodes)}
	for _, t := range sampleTypes {
		tree.Types, tree.Units = append(tree.Types, t.name), append(tree.Units, t.unit)
	}
	return tree
}

type treeBuilder struct {
	catalog  *trace.Catalog
	names    *symbols.Table
	nodes    []CallNode
	children map[treeEdge]int
	byStack  map[trace.StackID]int
}

type treeEdge struct {
	parent   int
	function string
}

func (b *treeBuilder) child(parent int, function string) int {
	edge := treeEdge{parent, function}
	if b.children[edge] == 0 {
		b.children[edge] = len(b.nodes)
		b.nodes = append(b.nodes, CallNode{parent, function, make([]int64, len(sampleTypes))})
	}
	return b.children[edge]
}

func (b *treeBuilder) nodeOf(id trace.StackID) int {
	if id == 0 {
		return b.child(0, noStack)
	}
	node, known := b.byStack[id]
	if known {
		return node
	}
	stack := b.catalog.Stack(id)
	if stack.Caller != 0 {
		node = b.nodeOf(stack.Caller)
	} else if reason := b.names.Cut(id); reason != 0 {
		node = b.child(0, symbols.CutFrame(reason).Function)
	}
	for _, frame := range slices.Backward(b.names.Frames(stack.Location)) {
		node = b.child(node, frame.Function)
	}
	b.byStack[id] = node
	return node
}

// widest orders nodes by their largest share of any total. No node is wider than its parent, and
// the sort is stable, so every node that is kept has its parent.
func widest(nodes []CallNode, most int) []CallNode {
	order, shares := make([]int, len(nodes)), make([]float64, len(nodes))
	for i, node := range nodes {
		order[i] = i
		for j, total := range nodes[0].Values {
			shares[i] = max(shares[i], float64(node.Values[j])/float64(max(total, 1)))
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(shares[b], shares[a]) })
	order = order[:min(len(order), max(most, 1))]
	kept, places := make([]CallNode, len(order)), make(map[int]int, len(order))
	for place, i := range order {
		places[i], kept[place] = place, nodes[i]
		kept[place].Parent = places[nodes[i].Parent]
	}
	return kept
}
