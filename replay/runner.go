package replay

import (
	"encoding/json"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/allocator"
	"golang.org/x/sys/unix"
)

// The runner for allocators written in Go is the calling program itself, started again with this
// variable set. runner/runner.c does the same job in the same way for native ones.
const runnerVariable = "HEAPTAPE_REPLAY_RUNNER"

type runnerSetup struct {
	Allocator string
	Smalloc   core.Config
}

// An answer is a runner's line for a batch, or its first line, which says that it is ready.
type answer struct {
	Error       string
	Elapsed     uint64 // nanoseconds
	Failed      uint64 // so far
	Description *allocator.Description
}

func init() {
	if setup := os.Getenv(runnerVariable); setup != "" {
		answers := json.NewEncoder(os.NewFile(fdDone, "answers"))
		if err := serve(setup, answers); err != nil {
			answers.Encode(answer{Error: err.Error()})
		}
		os.Exit(0)
	}
}

type runner struct {
	heap   allocator.Heap
	batch  *batchMemory
	table  unsafe.Pointer // the batch's
	small  uint64         // a block up to this size needs no loop to touch it
	_      [64]byte
	failed atomic.Uint64

	mailboxes [maxWorkers]mailbox
	exiting   sync.WaitGroup
	remaining atomic.Int32 // tasks in this phase
	tickets   atomic.Uint32
	patterns  atomic.Uint32
	origin    int64 // of the replay's clock
	began     atomic.Int64
	ended     chan int64
}

// A mailbox holds a worker's next task, plus mailFirstTask.
type mailbox struct {
	atomic.Uint32
	_ [60]byte
}

const (
	mailEmpty = iota
	mailAsleep
	mailFirstTask
)

var epoch = time.Now()

func now() int64 { return int64(time.Since(epoch)) }

func serve(text string, answers *json.Encoder) error {
	var setup runnerSetup
	if err := json.Unmarshal([]byte(text), &setup); err != nil {
		return err
	}
	heap, err := newHeap(setup.Allocator, setup.Smalloc)
	if err != nil {
		return err
	}
	r := &runner{heap: heap, ended: make(chan int64, 1)}
	shared, err := unix.Mmap(fdMemory, 0, int(unsafe.Sizeof(batchMemory{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	r.batch = (*batchMemory)(unsafe.Pointer(&shared[0]))
	r.table = unsafe.Pointer(&r.batch.table)
	if r.batch.touch == touchPages || setup.Allocator == nothing {
		r.small = 4096
	}

	for reply, workers := (answer{}), 0; answers.Encode(reply) == nil; {
		if n, _ := unix.Read(fdGo, make([]byte, 1)); n != 1 {
			break
		}
		reply = answer{Elapsed: r.runBatch(&workers), Failed: r.failed.Load()}
		if r.batch.describe != 0 {
			description := heap.Describe()
			reply.Description = &description
		}
	}
	return nil
}

func (r *runner) runBatch(workers *int) uint64 {
	var ready sync.WaitGroup
	for _, t := range r.batch.task[:r.batch.tasks] {
		if t.flags&taskExits != 0 {
			r.exiting.Add(1)
		}
		if t.flags&taskSpawns != 0 {
			*workers = max(*workers, int(t.worker)+1)
			ready.Add(1)
			go r.work(&r.mailboxes[t.worker], &ready)
		}
	}
	// With a processor slot for each, the kernel schedules the workers as it does those in C.
	if want := min(*workers+2, 1024); want > runtime.GOMAXPROCS(0) {
		runtime.GOMAXPROCS(want)
	}
	ready.Wait()
	r.began.Store(0)
	r.origin = now() - int64(r.batch.elapsed)
	r.startPhase(0)
	end := <-r.ended
	r.exiting.Wait()
	return uint64(end - r.began.Load())
}

func (r *runner) startPhase(first uint32) {
	if first == r.batch.tasks {
		r.ended <- now()
		return
	}
	end := r.batch.task[first].phaseEnd
	r.remaining.Store(int32(end - first))
	for i := first; i < end; i++ {
		if mailbox := &r.mailboxes[r.batch.task[i].worker].Uint32; mailbox.Swap(mailFirstTask+i) == mailAsleep {
			futex(mailbox, futexWake, 1)
		}
	}
}

func (r *runner) work(mailbox *mailbox, ready *sync.WaitGroup) {
	runtime.LockOSThread()
	thread := r.heap.NewThread()
	ready.Done()
	for {
		for spins := 0; mailbox.Load() < mailFirstTask; spins++ {
			if spins > spinLimit && (mailbox.CompareAndSwap(mailEmpty, mailAsleep) || mailbox.Load() == mailAsleep) {
				futex(&mailbox.Uint32, futexWait, mailAsleep)
			}
		}
		t := r.batch.task[mailbox.Swap(mailEmpty)-mailFirstTask]
		if r.batch.tasks == 1 {
			r.preload()
		}
		if r.began.Load() == 0 {
			r.began.CompareAndSwap(0, now())
		}
		if ops := r.batch.op[t.first : t.first+t.count]; r.batch.mode == modeFast {
			r.runFast(thread, ops)
		} else {
			r.runObserved(thread, ops)
		}
		if exiter, ok := thread.(allocator.Exiter); ok && t.flags&taskExits != 0 {
			exiter.Exit()
		}
		if r.remaining.Add(-1) == 0 {
			r.startPhase(t.phaseEnd)
		}
		if t.flags&taskExits != 0 {
			r.exiting.Done()
			return
		}
	}
}

// preload takes the batch's cache lines from the parent's core.
func (r *runner) preload() {
	highest := uint32(0)
	for i := range r.batch.op[:r.batch.ops] {
		highest = max(highest, r.batch.op[i].block)
	}
	for i := uint32(0); i <= highest; i += 8 {
		atomic.AddUintptr(&r.batch.table[i], 0)
	}
}

const (
	futexWait = 128 // private
	futexWake = 129
	spinLimit = 4000 // loads, which take about as long as a system call that wakes a thread
)

func futex(word *atomic.Uint32, operation uintptr, value uint32) {
	unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), operation, uintptr(value), 0, 0, 0)
}

func await(o *op) {
	for spins := 0; o.word().Load()&flagDone == 0; spins++ {
		if spins > spinLimit {
			if header := o.word().Or(flagSleeper) | flagSleeper; header&flagDone == 0 {
				futex(o.word(), futexWait, header)
			}
		}
	}
}

func announce(o *op) {
	if o.word().Or(flagDone)&flagSleeper != 0 {
		futex(o.word(), futexWake, 1)
	}
}
