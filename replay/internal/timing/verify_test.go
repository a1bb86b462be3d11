package timing

import (
	"slices"
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs"
	"github.com/heaptape/heaptape/replay/internal/runner"
)

// A broken allocator is smalloc with one flaw, named for the fault that it should cause.
type broken struct {
	allocator.Heap
	allocator.Thread
	flaw     string
	previous unsafe.Pointer
}

var flaws = []string{"returned-while-live", "overlap", "misaligned", "contents-changed", "contents-lost", "not-zeroed"}

// testDesigns adds the broken allocators to the real ones.
func testDesigns() allocator.Table {
	table := designs.All()
	for _, flaw := range append(flaws, "crash") {
		table[flaw] = func(config core.Config) (allocator.Heap, error) {
			heap, err := table["smalloc"](config)
			return &broken{Heap: heap, flaw: flaw}, err
		}
	}
	return table
}

func TestMain(m *testing.M) {
	runner.TakeOver(testDesigns())
	m.Run()
}

func (b *broken) NewThread() allocator.Thread {
	return &broken{Thread: b.Heap.NewThread(), flaw: b.flaw}
}

func (b *broken) Alloc(size, align uint64) unsafe.Pointer {
	p := b.Thread.Alloc(size+8, align)
	switch previous := b.previous; {
	case b.flaw == "crash":
		*(*byte)(unsafe.Add(p, 1<<50)) = 1
	case b.flaw == "returned-while-live" && previous != nil && size == 24:
		return previous
	case b.flaw == "overlap" && previous != nil && size == 24:
		return unsafe.Add(previous, 8)
	case b.flaw == "misaligned" && align > 8:
		return unsafe.Add(p, 8)
	case b.flaw == "contents-changed" && previous != nil:
		*(*byte)(previous) = 0
	}
	b.previous = p
	return p
}

func (b *broken) AllocZeroed(size, align uint64) unsafe.Pointer {
	p := b.Thread.AllocZeroed(size, align)
	if b.flaw == "not-zeroed" {
		*(*byte)(unsafe.Add(p, size-1)) = 1
	}
	return p
}

func (b *broken) Realloc(p unsafe.Pointer, oldSize, newSize, align uint64) unsafe.Pointer {
	if b.flaw == "contents-lost" {
		oldSize--
	}
	return b.Thread.Realloc(p, oldSize, newSize, align)
}

func (b *broken) Free(unsafe.Pointer) {}

func TestEveryRuleCanFire(t *testing.T) {
	options := Options{Verify: true}
	for _, name := range slices.Concat(flaws, []string{"smalloc", "crash"}) {
		options.Allocators = append(options.Allocators, Allocator{Name: name})
	}
	result, err := Run(testkit.Text(`malloc size=100 addr=1
		malloc size=24 addr=2
		memalign size=10 align=64 addr=3
		calloc size=50 addr=4
		realloc old=4 size=500 addr=4
		free addr=2`), options, testDesigns())
	if err != nil {
		t.Fatal(err)
	}
	for i, line := range []int{3, 3, 4, 7, 6, 5} {
		v := result.Allocators[i].Verified
		testkit.Equal(t, "first fault", []any{v.FaultCount == 0, v.Faults[0].Kind, v.Faults[0].At.Position}, []any{false, flaws[i], line})
	}
	testkit.Equal(t, "smalloc", result.Allocators[6].Verified.FaultCount, 0)
	testkit.Contains(t, result.Allocators[7].Error, "crashed")
}
