package render

import (
	"cmp"
	"encoding/json"
	"slices"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
)

// These keep a flame graph under 4 MB, whatever the trace.
const (
	mostFlameNodes     = 25_000
	mostFlameNameBytes = 1 << 20
	longestFlameName   = 200
)

// A flame is a profile's call tree, for flame.js. Each node is its parent's index, its name's
// index, and its values by sample type. The root is first, and a parent comes before its children.
type flame struct {
	Types []string  `json:"types"`
	Units []string  `json:"units"`
	Names []string  `json:"names"`
	Nodes [][]int64 `json:"nodes"`
}

type flameNode struct {
	parent *flameNode
	name   string
	values []int64
	share  float64 // the largest of any sample type
	index  int64
}

func newFlame(p *profile.Profile) flame {
	type edge struct {
		parent *flameNode
		name   string
	}
	root := &flameNode{name: "all", values: make([]int64, len(p.SampleType))}
	nodes, children := []*flameNode{root}, map[edge]*flameNode{}
	for _, sample := range p.Sample {
		node := root
		node.add(sample.Value)
		for _, location := range slices.Backward(sample.Location) {
			for _, line := range slices.Backward(location.Line) {
				key := edge{node, line.Function.Name}
				if node = children[key]; node == nil {
					node = &flameNode{parent: key.parent, name: key.name, values: make([]int64, len(root.values))}
					children[key], nodes = node, append(nodes, node)
				}
				node.add(sample.Value)
			}
		}
	}
	for _, node := range nodes {
		for i, total := range root.values {
			node.share = max(node.share, float64(node.values[i])/float64(max(total, 1)))
		}
	}
	// The widest are kept. No node is wider than its parent, and the sort is stable.
	slices.SortStableFunc(nodes, func(a, b *flameNode) int { return cmp.Compare(b.share, a.share) })

	var f flame
	for _, t := range p.SampleType {
		f.Types, f.Units = append(f.Types, t.Type), append(f.Units, t.Unit)
	}
	names, nameBytes := map[string]int64{}, 0
	for i, node := range nodes {
		if i == mostFlameNodes || nameBytes > mostFlameNameBytes {
			break
		}
		if _, known := names[node.name]; !known {
			name := page.Shorten(node.name, longestFlameName)
			escaped, _ := json.Marshal(name)
			names[node.name], f.Names, nameBytes = int64(len(f.Names)), append(f.Names, name), nameBytes+len(escaped)
		}
		node.index = int64(i)
		f.Nodes = append(f.Nodes, append([]int64{cmp.Or(node.parent, root).index, names[node.name]}, node.values...))
	}
	return f
}

func (n *flameNode) add(values []int64) {
	for i, value := range values {
		n.values[i] += value
	}
}
