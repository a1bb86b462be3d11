package core

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/internal/testkit"
	"golang.org/x/sys/unix"
)

func newHeap(t testing.TB, config Config) *Heap {
	heap, err := NewHeap(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { heap.Close() })
	return heap
}

// The vectors are what the Rust allocator returned; see testdata/vectors/README.md.
func TestVectors(t *testing.T) {
	for _, layout := range []Layout{Layout75, Layout76} {
		for _, kind := range []string{"mixed", "growers", "overflow"} {
			name := fmt.Sprintf("%v-%s", layout, kind)
			t.Run(name, func(t *testing.T) { runVectors(t, layout, "../testdata/vectors/"+name+".txt") })
		}
	}
}

func runVectors(t *testing.T, layout Layout, path string) {
	text, err := os.ReadFile(path)
	if err != nil || len(text) == 0 {
		t.Fatal("no vectors:", err)
	}
	heap := newHeap(t, Config{Layout: layout})
	model, _ := NewModel(Config{Layout: layout})
	type block struct {
		p     unsafe.Pointer
		o     Offset
		align uint64
	}
	blocks, real, modelled := map[string]block{}, map[string]*Thread{}, map[string]*ModelThread{}
	number := func(s string) uint64 { n, _ := strconv.ParseUint(s, 10, 64); return n }
	for line := range strings.Lines(string(text)) {
		f := strings.Fields(line)
		if real[f[0]] == nil {
			real[f[0]], modelled[f[0]] = heap.NewThread(), model.NewThread()
		}
		r, m, b := real[f[0]], modelled[f[0]], blocks[f[2]]
		switch f[1] {
		case "f":
			r.Free(b.p)
			m.Free(b.o)
			continue
		case "a":
			b = block{r.Alloc(number(f[3]), number(f[4])), m.Alloc(number(f[3]), number(f[4])), number(f[4])}
		case "r":
			b.p, b.o = r.Realloc(b.p, 1, number(f[3]), b.align), m.Realloc(b.o, number(f[3]), b.align)
		}
		want, _ := strconv.ParseUint(f[len(f)-1], 16, 64) // "null" is 0
		if b.o != Offset(want) || b.p != r.pointer(Offset(want)) {
			t.Fatalf("%sheap gave %x, model gave %x", line, r.offset(b.p), b.o)
		}
		if want != 0 {
			blocks[f[2]] = b
		}
	}
}

// Every goroutine signs the blocks it holds, and passes some to others to free. A slot handed out
// twice loses a signature.
func TestNoSlotIsHandedOutTwice(t *testing.T) {
	heap := newHeap(t, Config{})
	type signed struct {
		p         *[2]uint64
		signature uint64
	}
	exchange := make(chan signed, 64)
	var group sync.WaitGroup
	for id := range uint64(96) {
		group.Go(func() {
			thread, random := heap.NewThread(), rand.New(rand.NewPCG(id, 1))
			thread.cursor.slab = 0 // everyone starts on one list
			var held [16]signed
			for i := range uint64(3_000 * testkit.Effort) {
				b := &held[random.IntN(len(held))]
				if random.IntN(16) == 0 {
					exchange <- *b
					*b = <-exchange
				}
				if b.p != nil && *b.p != [2]uint64{b.signature, ^b.signature} {
					t.Errorf("block %p holds %x, want %x", b.p, *b.p, b.signature)
					return
				}
				thread.Free(unsafe.Pointer(b.p))
				*b = signed{(*[2]uint64)(thread.Alloc(16, 8)), id<<32 | i}
				*b.p = [2]uint64{b.signature, ^b.signature}
			}
		})
	}
	group.Wait()
}

func TestOvertakenPopFails(t *testing.T) {
	heap := newHeap(t, Config{})
	other := heap.NewThread()
	list := &heap.slabs.heads[4]

	head := *list // a slow thread reads "0, then 1" and is descheduled
	stale := popped(head, *heap.slabs.link(offsetOf(0, 4, 0)))

	first, _ := other.Alloc(16, 1), other.Alloc(16, 1)
	other.Free(first)
	if uint32(*list) != uint32(head) {
		t.Fatal("the same slot should be first again")
	}
	if heap.slabs.swap(list, head, stale) {
		t.Fatal("the stale pop succeeded, and put live slot 1 on the free list")
	}
}

func TestTheLoserOfARaceMovesToTheNextSlab(t *testing.T) {
	thread := newHeap(t, Config{}).NewThread()
	thread.Alloc(16, 1)
	afterLosing, next := thread.allocElsewhere(16, 1, true), thread.Alloc(16, 1)
	if thread.offset(afterLosing) != offsetOf(7, 4, 0) || thread.offset(next) != offsetOf(7, 4, 1) {
		t.Errorf("got %x then %x", thread.offset(afterLosing), thread.offset(next))
	}
	if got := thread.Contention(); got != (Contention{Collisions: 1, Failovers: 1}) {
		t.Errorf("contention is %+v", got)
	}
}

func TestSmallestClassFailsOverAtItsLastSlot(t *testing.T) {
	heap := newHeap(t, Config{})
	heap.slabs.heads[2] = 1<<32 - 2
	thread := heap.NewThread()
	last, next := thread.Alloc(1, 1), thread.Alloc(1, 1)
	if thread.offset(last) != 2<<34|(1<<32-2)<<2 || thread.offset(next) != 7<<39|2<<34 {
		t.Fatalf("got %x then %x", thread.offset(last), thread.offset(next))
	}
	thread.Free(last)
	thread.cursor.slab = 0
	thread.pointer(0)
	if thread.Alloc(1, 1) != last || uint32(heap.slabs.heads[2]) != 1<<32-1 {
		t.Fatal("the last slot did not come back with the end of the list behind it")
	}
	if got := thread.Contention(); got != (Contention{Failovers: 1}) {
		t.Fatalf("contention is %+v", got)
	}
}

func TestContentsAndAlignment(t *testing.T) {
	thread := newHeap(t, Config{}).NewThread()
	for shift := range 32 {
		if p := thread.Alloc(1, 1<<shift); p == nil || uintptr(p)%(1<<shift) != 0 {
			t.Errorf("alignment 2^%d gave %p", shift, p)
		}
	}
	text := bytes.Repeat([]byte("smalloc"), 9)
	p := thread.Alloc(63, 1)
	copy(unsafe.Slice((*byte)(p), 63), text)
	if thread.Realloc(p, 63, 3<<30, 1) != nil || thread.Alloc(0, 1) != nil {
		t.Error("an impossible request succeeded")
	}
	moved := thread.Realloc(p, 63, 3000, 1)
	if !bytes.Equal(unsafe.Slice((*byte)(moved), 63), text) {
		t.Error("a move lost the contents")
	}
	if zeroed := thread.AllocZeroed(63, 1); zeroed != p || !bytes.Equal(unsafe.Slice((*byte)(zeroed), 63), make([]byte, 63)) {
		t.Error("the reused slot was not cleared")
	}
}

func TestGrowerRule(t *testing.T) {
	ladder := Grower{2048, []uint64{4 << 10, 64 << 10, 4 << 20}}
	for _, c := range []struct {
		grower      Grower
		class, want int
	}{
		{DefaultGrower(4096), 11, 11}, {DefaultGrower(4096), 12, 22}, {DefaultGrower(4096), 23, 23},
		{DefaultGrower(16384), 13, 13}, {DefaultGrower(16384), 14, 22}, {Grower{}, 12, 12},
		{ladder, 12, 12}, {ladder, 13, 16}, {ladder, 17, 22}, {ladder, 64, 64},
	} {
		if got := c.grower.Promote(c.class); got != c.want {
			t.Errorf("%v promotes class %d to %d, want %d", c.grower, c.class, got, c.want)
		}
	}
	for _, bad := range []Grower{
		{3000, []uint64{4096}}, {2048, []uint64{5000}}, {2048, []uint64{8192, 4096}}, {2048, []uint64{1 << 32}},
	} {
		if _, err := NewModel(Config{Grower: &bad}); err == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
}

func TestManyHeapsAndClose(t *testing.T) {
	var heaps []*Heap
	heap, err := NewHeap(Config{})
	for ; err == nil; heap, err = NewHeap(Config{}) {
		defer heap.Close()
		heaps = append(heaps, heap)
		*(*byte)(heap.NewThread().Alloc(1, 1)) = 1
	}
	// Seven fit unless the randomly placed Go heap splits the space badly.
	least := 6
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		least = 4 // the detector's own mappings split it further
	}
	if len(heaps) < least || !strings.Contains(err.Error(), "close another heap") {
		t.Fatalf("%d heaps, then: %v", len(heaps), err)
	}
	for range 2 {
		if err := heaps[0].Close(); err != nil {
			t.Fatal(err)
		}
	}
	newHeap(t, Config{})
}

func TestRefusalNamesTheLimit(t *testing.T) {
	var old unix.Rlimit
	unix.Getrlimit(unix.RLIMIT_AS, &old)
	unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: 1 << 40, Max: old.Max})
	defer unix.Setrlimit(unix.RLIMIT_AS, &old)
	if _, err := NewHeap(Config{}); err == nil || !strings.Contains(err.Error(), "ulimit -v") {
		t.Fatalf("got %v", err)
	}
}

func TestCallsDoNotAllocate(t *testing.T) {
	thread := newHeap(t, Config{}).NewThread()
	if n := testing.AllocsPerRun(100, func() { thread.Free(thread.Realloc(thread.AllocZeroed(8, 8), 8, 5000, 8)) }); n != 0 {
		t.Fatalf("%v Go allocations per round", n)
	}
}

func BenchmarkAllocFree(b *testing.B) {
	thread := newHeap(b, Config{}).NewThread()
	for range b.N {
		thread.Free(thread.Alloc(48, 1))
	}
}
