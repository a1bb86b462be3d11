package main

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/core"
)

// The cases here do the same operations as testdata/workloads/smalloc.

const heldBlocks = 1024

var blockSizes = func() (sizes [heldBlocks]uint64) {
	for i := range sizes {
		sizes[i] = uint64(16 + i*7%31*16)
	}
	return sizes
}()

// workloadCache is where the scripts of testdata/workloads build.
func workloadCache() string { return must(os.UserCacheDir()) + "/heaptape-workloads" }

// cargoBuild builds one of testdata/workloads, and returns the directory of the result.
// smmalloc 7.5 uses a nightly feature, which the variable lets a stable compiler take.
func cargoBuild(name string, flags ...string) string {
	target := workloadCache()
	execute(append([]string{"env", "RUSTC_BOOTSTRAP=1", "cargo", "build", "--release", "--manifest-path", "testdata/workloads/" + name + "/Cargo.toml",
		"--target-dir", target}, flags...)...)
	return target + "/release/"
}

func (b *bench) core() {
	rust := cargoBuild("smalloc") + "smalloc-workload"
	header("Case", "Threads", "Go, ns per call", "Rust", "Go / Rust")
	for _, c := range []struct {
		name                      string
		threads, rounds, perRound int
	}{
		{"replace", 1, 10000, 2}, {"replace", 2, 10000, 2}, {"replace", 16, 1000, 2}, {"grow", 1, 4000, 2},
		{"hot-spot", 2, 5000, 2}, {"hot-spot", 16, 1000, 2}, {"cross-thread-free", 1, 4000, 1}, {"cross-thread-free", 2, 2000, 1},
	} {
		var ours, theirs []time.Duration
		for range 2 * b.runs {
			ours = append(ours, runCore(c.name, c.threads, c.rounds))
			printed := must(exec.Command(rust, c.name, fmt.Sprint(c.threads), fmt.Sprint(c.rounds)).Output())
			theirs = append(theirs, time.Duration(must(strconv.Atoi(strings.TrimSpace(string(printed))))))
		}
		// Threads that happen not to overlap never collide, so here the least time would flatter.
		middle := func(times []time.Duration) time.Duration { return slices.Sorted(slices.Values(times))[len(times)/2] }
		calls := time.Duration(c.threads * c.rounds * c.perRound * heldBlocks)
		row(c.name, fmt.Sprint(c.threads), ratio(middle(ours), calls), ratio(middle(theirs), calls), ratio(middle(ours), middle(theirs)))
	}
}

func allocate(thread *core.Thread, size uint64) uintptr {
	block := thread.Alloc(size, 1)
	*(*byte)(block) = 1
	return uintptr(block)
}

func pointer(address *uintptr) unsafe.Pointer { return *(*unsafe.Pointer)(unsafe.Pointer(address)) }

func runCore(name string, threads, rounds int) time.Duration {
	heap := must(core.NewHeap(core.Config{}))
	defer heap.Close()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(threads + 1))
	foreign, main := make([][]uintptr, threads), heap.NewThread()
	for i := range foreign {
		for j := 0; name == "cross-thread-free" && j < rounds*heldBlocks; j++ {
			foreign[i] = append(foreign[i], allocate(main, blockSizes[j%4]))
		}
	}
	runtime.GC()
	onNextSlab := func() *core.Thread {
		thread := heap.NewThread()
		thread.Free(thread.Alloc(16, 1))
		return thread
	}
	var group sync.WaitGroup
	var barrier sync.WaitGroup
	barrier.Add(threads)
	starts, ends := make([]time.Time, threads), make([]time.Time, threads)
	for i := range threads {
		thread := onNextSlab()
		for j := 0; name == "hot-spot" && j < 31; j++ {
			onNextSlab()
		}
		group.Go(func() {
			runtime.LockOSThread()
			barrier.Done()
			barrier.Wait()
			switch starts[i] = time.Now(); name {
			case "grow":
				grow(thread, rounds)
			case "cross-thread-free":
				for j := range foreign[i] {
					thread.Free(pointer(&foreign[i][j]))
				}
			default:
				replace(thread, rounds)
			}
			ends[i] = time.Now()
		})
	}
	group.Wait()
	return slices.MaxFunc(ends, time.Time.Compare).Sub(slices.MinFunc(starts, time.Time.Compare))
}

func replace(thread *core.Thread, rounds int) {
	var held [heldBlocks]uintptr
	for i := range held {
		held[i] = allocate(thread, blockSizes[i])
	}
	for range rounds {
		for i := range held {
			thread.Free(pointer(&held[i]))
			block := thread.Alloc(blockSizes[i], 1)
			*(*byte)(block), held[i] = 1, uintptr(block)
		}
	}
}

func grow(thread *core.Thread, rounds int) {
	for range rounds / 4 {
		for _, size := range &blockSizes {
			block := thread.Alloc(size, 1)
			*(*byte)(block) = 1
			for range 6 {
				block, size = thread.Realloc(block, size, 2*size, 1), 2*size
			}
			thread.Free(block)
		}
	}
}
