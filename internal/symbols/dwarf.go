package symbols

import (
	"cmp"
	"regexp"
	"runtime"
	"slices"
	"sync"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/elffile"
)

// sourceLines holds the frames at each of a module's addresses, from the innermost.
type sourceLines map[uint64][]debuginfo.Frame

// A lookup is a compilation unit, the addresses that are wanted of it, and what it says of each.
type lookup struct {
	unit      *debuginfo.Unit
	skeleton  *debuginfo.Skeleton // nil unless the unit is split
	addresses []uint64            // in order
	found     []debuginfo.Found
	err       error
}

// sourceFrames reads the head of every unit, and the rest of only those that hold one of some sorted
// addresses, on all cores. With an error, it returns what could be read.
func (t *Table) sourceFrames(module trace.Module, file *elffile.File, addresses []uint64) (sourceLines, error) {
	data, err := debuginfo.Read(file)
	var lookups []*lookup
	for _, unit := range data.Units {
		held, damage := unit.Holding(addresses)
		if err = cmp.Or(err, damage); len(held) > 0 {
			lookups = append(lookups, &lookup{unit: unit, addresses: held})
		}
	}
	if len(lookups) == 0 {
		return nil, err
	}
	shared := t.openSupplement(module, file, data)
	if shared != nil {
		defer shared.Close()
	}
	t.usedOtherFiles = shared != nil
	t.lookUp(lookups, t.newSplitFinder(module, file))

	lines := sourceLines{}
	for _, l := range slices.Backward(lookups) { // where several claim an address, the linker kept the first one's code
		t.usedOtherFiles, err = t.usedOtherFiles || l.skeleton != nil, cmp.Or(err, l.err)
		for i, found := range l.found {
			if len(found.Frames) > 0 && (found.InFunction || l.skeleton == nil || compiledSource.MatchString(found.Frames[0].File)) {
				lines[l.addresses[i]] = found.Frames
			}
			if l.skeleton != nil && found.InFunction && slices.ContainsFunc(found.Frames, hasNoName) {
				t.warn("the split debug information of %s lacks names, so inlined functions and their lines count as their callers'; "+
					"gcc's does when built with -flto, so leave out that or -gsplit-dwarf", module.Path)
			}
		}
	}
	return lines, err
}

// With only a skeleton, a function's name comes from its symbol. A line of a header would then be that of
// another function, inlined into it.
var compiledSource = regexp.MustCompile(`\.(c|cc|cpp|cxx|C)$`)

func hasNoName(f debuginfo.Frame) bool { return f.Name == "" && f.LinkageName == "" }

func (t *Table) lookUp(lookups []*lookup, splits *splitFinder) {
	defer splits.close()
	var group sync.WaitGroup
	turns := make(chan struct{}, 4*runtime.GOMAXPROCS(0)) // bounds the .dwo files that are open
	for _, l := range lookups {
		turns <- struct{}{}
		var split *debuginfo.Unit
		release := func() {}
		if l.skeleton, l.err = l.unit.Skeleton(); l.skeleton != nil {
			split, release = splits.find(l.skeleton)
		}
		group.Go(func() {
			found, err := l.unit.Find(l.addresses, split)
			l.found, l.err = found, cmp.Or(l.err, err)
			release()
			<-turns
		})
	}
	group.Wait()
	splits.warn()
}
