package render

import (
	"encoding/json"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/printable"
	"github.com/heaptape/heaptape/report"
)

// These keep a flame graph under 4 MB, whatever the trace.
const (
	mostFlameNodes     = 25_000
	mostFlameNameBytes = 1 << 20
	longestFlameName   = 200
)

// A flame is a call tree in the short form that flame.js reads. Each node is its parent's index,
// its name's index, and then its values.
type flame struct {
	Types []string  `json:"types"`
	Units []string  `json:"units"`
	Names []string  `json:"names"`
	Nodes [][]int64 `json:"nodes"`
}

func newFlame(r *report.Report) flame {
	tree := r.CallTree(mostFlameNodes)
	f := flame{Types: tree.Types, Units: tree.Units}
	names, nameBytes := map[string]int{}, 0
	for _, node := range tree.Nodes {
		if nameBytes > mostFlameNameBytes {
			break
		}
		if _, known := names[node.Function]; !known {
			name := page.Shorten(printable.Clean(node.Function), longestFlameName)
			escaped, _ := json.Marshal(name)
			nameBytes += len(escaped)
			names[node.Function] = len(f.Names)
			f.Names = append(f.Names, name)
		}
		f.Nodes = append(f.Nodes, append([]int64{int64(node.Parent), int64(names[node.Function])}, node.Values...))
	}
	return f
}
