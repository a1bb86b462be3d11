package replay

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

// A Fault is a broken rule, and its repeats: those of the same kind between the same stacks or,
// with no stacks, at the same address.
type Fault struct {
	Kind      string   `json:"kind"` // docs/checking.md lists them
	Message   string   `json:"message"`
	Count     uint64   `json:"count"`
	PID       uint32   `json:"pid"`
	At        Call     `json:"at"`
	Earlier   *Call    `json:"earlier,omitempty"`   // the call that it conflicts with
	Allocated *Call    `json:"allocated,omitempty"` // where a freed block came from
	Repeats   []uint64 `json:"repeats"`             // the positions of the next few
}

// A Call is one event of a trace.
type Call struct {
	Position   uint64   `json:"position"` // its line in a text file, or else its number; zero for the end
	Thread     uint32   `json:"thread"`
	ThreadName string   `json:"thread_name"`
	Address    string   `json:"address"` // in hex, which JSON numbers cannot hold exactly
	Stack      []string `json:"stack"`   // from the innermost
}

type faultKind int

// Each kind for a free is followed by its twin for a realloc.
const (
	doubleFree faultKind = iota
	reallocAfterFree
	interiorFree
	interiorRealloc
	unknownFree
	unknownRealloc
	returnedLive
	overlap
	misaligned
	crossesPage
	unevenSpacing
	contentsChanged
	contentsLost
	notZeroed
	faultKinds
)

// In a message, ADDR and BLOCK stand for the call's own, and OTHER for the earlier one's block.
var faultTexts = [faultKinds]struct{ kind, message string }{
	doubleFree:       {"double-free", "double free of ADDR"},
	reallocAfterFree: {"realloc-after-free", "realloc of ADDR, which was already freed"},
	interiorFree:     {"interior-free", "free of the interior pointer ADDR, which is inside OTHER"},
	interiorRealloc:  {"interior-realloc", "realloc of the interior pointer ADDR, which is inside OTHER"},
	unknownFree:      {"unknown-free", "free of the unknown pointer ADDR, which is not live"},
	unknownRealloc:   {"unknown-realloc", "realloc of the unknown pointer ADDR, which is not live"},
	returnedLive:     {"returned-while-live", "ADDR was returned while still live"},
	overlap:          {"overlap", "BLOCK overlaps OTHER"},
	misaligned:       {"misaligned", "ADDR is not aligned to FIGURE bytes"},
	crossesPage:      {"crosses-page", "BLOCK crosses the end of a FIGURE-byte page"},
	unevenSpacing:    {"uneven-spacing", "BLOCK shares a page with OTHER, and their spacing is no multiple of FIGURE"},
	contentsChanged:  {"contents-changed", "the contents of ADDR changed while it was live"},
	contentsLost:     {"contents-lost", "realloc did not keep the contents of BLOCK"},
	notZeroed:        {"not-zeroed", "calloc did not clear BLOCK"},
}

type found struct {
	kind                   faultKind
	at, earlier, allocated call
	figure                 uint64
	count                  uint64
	repeats                []uint64
}

type groupKey struct {
	kind           faultKind
	stack, earlier trace.StackID
	addr           uint64
}

// A faultLog keeps the first groups of each kind, and counts everything.
type faultLog struct {
	total  uint64
	groups []*found
	byKey  map[groupKey]*found
	ofKind [faultKinds]int
}

const mostGroups, mostRepeats = 20, 10

func (l *faultLog) add(f found) {
	key := groupKey{kind: f.kind, stack: f.at.stack, earlier: f.earlier.stack}
	if f.at.stack == 0 {
		key.addr = f.at.addr
	}
	l.total++
	if group := l.byKey[key]; group != nil {
		if group.count++; len(group.repeats) < mostRepeats {
			group.repeats = append(group.repeats, f.at.position)
		}
	} else if l.ofKind[f.kind] < mostGroups {
		if l.byKey == nil {
			l.byKey = map[groupKey]*found{}
		}
		first := f
		first.count, first.repeats = 1, []uint64{}
		l.byKey[key], l.groups = &first, append(l.groups, &first)
		l.ofKind[f.kind]++
	}
}

func (l *faultLog) describe(catalog *trace.Catalog, options symbols.Options) (faults []Fault, warnings []string) {
	names := symbols.New(catalog, options)
	describe := func(c call) *Call {
		if c.thread == 0 {
			return nil
		}
		described := &Call{c.position, blocks.TID(catalog, c.thread), catalog.Thread(c.thread).Name, fmt.Sprintf("%#x", c.addr), []string{}}
		for _, f := range names.Stack(c.stack) {
			if f.File != "" {
				f.Function += fmt.Sprintf(" (%s:%d)", filepath.Base(f.File), f.Line)
			}
			described.Stack = append(described.Stack, f.Function)
		}
		return described
	}
	block := func(c call) string { return fmt.Sprintf("the %s-byte block at %#x", units.Count(c.size), c.addr) }
	faults = []Fault{}
	for _, f := range l.groups {
		words := strings.NewReplacer("ADDR", fmt.Sprintf("%#x", f.at.addr), "BLOCK", block(f.at), "OTHER", block(f.earlier), "FIGURE", units.Count(f.figure))
		faults = append(faults, Fault{
			Kind: faultTexts[f.kind].kind, Message: words.Replace(faultTexts[f.kind].message), Count: f.count,
			PID: catalog.Process(catalog.Thread(f.at.thread).Process).PID,
			At:  *describe(f.at), Earlier: describe(f.earlier), Allocated: describe(f.allocated), Repeats: f.repeats,
		})
	}
	return faults, names.Warnings()
}
