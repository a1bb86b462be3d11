package designs

import (
	"bytes"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"pgregory.net/rapid"
)

// eachDesign runs a test on every allocator. They share one heap each, since heaps are not closed.
func eachDesign(t *testing.T, test func(*testing.T, allocator.Heap)) {
	for name, create := range All() {
		if heaps[name] == nil {
			var err error
			heaps[name], err = create(core.Config{})
			if err != nil {
				t.Fatal(err)
			}
		}
		t.Run(name, func(t *testing.T) { test(t, heaps[name]) })
	}
}

var heaps = map[string]allocator.Heap{}

type block struct {
	p    unsafe.Pointer
	size uint64
	fill byte
}

func (b block) bytes() []byte { return unsafe.Slice((*byte)(b.p), b.size) }

func (b block) filled() block {
	for i := range b.bytes() {
		b.bytes()[i] = b.fill
	}
	return b
}

func (b block) intact() bool { return bytes.Count(b.bytes(), []byte{b.fill}) == int(b.size) }

func exit(heap allocator.Heap, thread allocator.Thread) {
	if exiter, ok := thread.(allocator.Exiter); ok {
		exiter.Exit()
	}
	if retirer, ok := heap.(allocator.Retirer); ok {
		retirer.Retire(thread)
	}
}

func TestCorners(t *testing.T) {
	eachDesign(t, func(t *testing.T, heap allocator.Heap) {
		thread := heap.NewThread()
		defer exit(heap, thread)
		thread.Free(nil)
		thread.Free(thread.Alloc(0, 1))
		b := block{thread.Realloc(nil, 0, 10, 1), 10, 7}.filled()
		for _, size := range []uint64{1 << 60, math.MaxUint64 - 8, math.MaxUint64} {
			if thread.Alloc(size, 1) != nil || thread.AllocZeroed(size, 1) != nil ||
				thread.Realloc(b.p, 10, size, 1) != nil || !b.intact() {
				t.Errorf("a request for %d bytes was not simply refused", size)
			}
		}
		thread.Free(b.p)
		for shift := range 27 {
			for _, size := range []uint64{1, 1<<shift - 1 | 1, 1 << shift, 1<<shift + 1} {
				p := thread.Alloc(size, 1<<shift)
				if p == nil || uintptr(p)%(1<<shift) != 0 {
					t.Fatalf("%d bytes aligned to 2^%d are at %p", size, shift, p)
				}
				*(*byte)(p), *(*byte)(unsafe.Add(p, size-1)) = 1, 1
				thread.Free(p)
			}
		}
	})
}

func TestFreedMemoryIsUsedAgain(t *testing.T) {
	eachDesign(t, func(t *testing.T, heap allocator.Heap) {
		producer, consumer, seen := heap.NewThread(), heap.NewThread(), map[unsafe.Pointer]bool{}
		for range 10_000 * testkit.Effort {
			p := producer.Alloc(200, 1)
			seen[p] = true
			consumer.Free(p)
		}
		if len(seen) > 2000 {
			t.Errorf("one block at a time took %d addresses", len(seen))
		}
		exit(heap, producer)
		exit(heap, consumer)
	})
}

// Blocks never overlap, keep their contents, and are accounted for, whichever thread does what.
func TestRandomOperations(t *testing.T) {
	flag.Set("rapid.seed", "1")
	flag.Set("rapid.checks", fmt.Sprint(max(30, 10*testkit.Effort)))
	eachDesign(t, func(t *testing.T, heap allocator.Heap) {
		rapid.Check(t, func(t *rapid.T) {
			threads, before := []allocator.Thread{heap.NewThread(), heap.NewThread()}, heap.Describe()
			var live []block
			for step := range rapid.IntRange(1, 150).Draw(t, "steps") {
				which := rapid.IntRange(0, 1).Draw(t, "thread")
				size := rapid.Uint64Range(1, 1<<rapid.IntRange(1, 18).Draw(t, "scale")).Draw(t, "size")
				thread, align := threads[which], uint64(1)<<max(0, rapid.IntRange(-15, 15).Draw(t, "align"))
				fresh := block{nil, size, byte(step + 1)}
				switch action, i := rapid.IntRange(0, 9).Draw(t, "action"), rapid.IntRange(0, max(len(live)-1, 0)).Draw(t, "block"); {
				case action == 0:
					exit(heap, thread)
					threads[which] = heap.NewThread()
					continue
				case action < 3 && len(live) > 0:
					thread.Free(live[i].p)
					live[i], live = live[len(live)-1], live[:len(live)-1]
					continue
				case action < 6 && len(live) > 0:
					old := live[i]
					live[i], live = live[len(live)-1], live[:len(live)-1]
					if action == 5 {
						fresh.size = old.size + size%40
					}
					fresh.p = thread.Realloc(old.p, old.size, fresh.size, align)
					if !(block{fresh.p, min(old.size, fresh.size), old.fill}).intact() {
						t.Fatal("realloc lost the contents")
					}
				case action == 6:
					fresh.p = thread.AllocZeroed(size, align)
					if !(block{fresh.p, size, 0}).intact() {
						t.Fatal("the block is not clear")
					}
				default:
					fresh.p = thread.Alloc(size, align)
				}
				if fresh.p == nil || uint64(uintptr(fresh.p))%align != 0 {
					t.Fatalf("%d bytes aligned to %d are at %p", fresh.size, align, fresh.p)
				}
				live = append(live, fresh.filled())
			}
			d, requested := heap.Describe(), uint64(0)
			for _, b := range live {
				requested += b.size
				if !b.intact() {
					t.Fatalf("the block at %p was overwritten", b.p)
				}
				threads[0].Free(b.p)
			}
			_, keepsNoSizes := heap.(*smallocHeap)
			addsUp := d.Usable-before.Usable >= requested && d.Held >= d.Usable+d.Metadata && heap.Describe().Usable == before.Usable
			if !keepsNoSizes && !addsUp {
				t.Fatalf("for %d bytes: %+v", requested, d)
			}
			exit(heap, threads[0])
			exit(heap, threads[1])
		})
	})
}

func TestThreadsAtOnce(t *testing.T) {
	eachDesign(t, func(t *testing.T, heap allocator.Heap) {
		exchange := make(chan block, 256)
		var group sync.WaitGroup
		for id := range uint64(16) {
			group.Go(func() {
				thread, random := heap.NewThread(), rand.New(rand.NewPCG(id, 3))
				for i := range 2_000 * testkit.Effort {
					size := 1 + random.Uint64N(1<<random.IntN(10))
					if i%500 == 0 {
						exit(heap, thread)
						thread, size = heap.NewThread(), 100_000
					}
					exchange <- block{thread.Alloc(size, 1), size, byte(i)}.filled()
					if i < 10 {
						continue
					}
					b := <-exchange
					if !b.intact() {
						t.Errorf("the block at %p was overwritten", b.p)
					}
					thread.Free(b.p)
				}
			})
		}
		group.Wait()
	})
}

func TestEndedThreadsLeaveNothingBehind(t *testing.T) {
	eachDesign(t, func(t *testing.T, heap allocator.Heap) {
		const threads = 2000
		heldAfter := func(threads int) int64 {
			for range threads {
				thread := heap.NewThread()
				thread.Free(thread.Alloc(100, 1))
				exit(heap, thread)
			}
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			return int64(stats.HeapAlloc)
		}
		before := heldAfter(10)
		if each := (heldAfter(threads) - before) / threads; each > 32 {
			t.Errorf("%d bytes are held for each ended thread", each)
		}
	})
}
