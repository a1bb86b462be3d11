package check

import (
	"github.com/heaptape/heaptape/capture/trace"
)

type faultKind int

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

// A found is a fault as the checker keeps it, before anything in it has been given a name.
type found struct {
	kind                   faultKind
	at, earlier, allocated call
	figure                 uint64 // the FIGURE of its message
	count                  uint64
	repeats                []uint64
}

// A groupKey is what the repeats of a fault have in common.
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
		group.count++
		if len(group.repeats) < mostRepeats {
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
