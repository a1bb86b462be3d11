package runner

import (
	"encoding/json"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/protocol"
	"golang.org/x/sys/unix"
)

// A runner carries out batches on one heap, with a thread for each of the plan's workers.
type runner struct {
	heap   allocator.Heap
	batch  *protocol.Batch
	table  unsafe.Pointer // the batch's
	small  uint64         // a block up to this size needs no loop to touch it
	_      [64]byte
	failed atomic.Uint64 // requests refused

	mailboxes [protocol.MaxWorkers]mailbox
	spawns    map[protocol.WorkerID]chan *sync.WaitGroup // to each worker's system thread
	exiting   sync.WaitGroup
	remaining atomic.Int32  // tasks in this phase
	tickets   atomic.Uint32 // the latest of the numbers that order the calls, when verifying
	patterns  atomic.Uint32 // how many blocks have been given one
	origin    int64         // of the replay's clock
	began     atomic.Int64  // when the batch's first task did
	ended     chan int64    // when its last did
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

// serve carries out batches until the parent sends no more.
func serve(setup runnerSetup, designs allocator.Table, answers *json.Encoder) error {
	heap, err := newHeap(designs, setup.Allocator, setup.Smalloc)
	if err != nil {
		return err
	}
	r := &runner{heap: heap, ended: make(chan int64, 1), spawns: map[protocol.WorkerID]chan *sync.WaitGroup{}}
	size := int(unsafe.Sizeof(protocol.Batch{}))
	shared, err := unix.Mmap(protocol.FDMemory, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	r.batch = (*protocol.Batch)(unsafe.Pointer(&shared[0]))
	r.table = unsafe.Pointer(&r.batch.Table)
	if r.batch.Touch == protocol.TouchPages || setup.Allocator == Nothing {
		r.small = 4096
	}

	for reply, workers := (protocol.Answer{}), 0; answers.Encode(reply) == nil; {
		if n, _ := unix.Read(protocol.FDGo, make([]byte, 1)); n != 1 {
			break
		}
		reply = protocol.Answer{Elapsed: r.runBatch(&workers), Failed: r.failed.Load()}
		if r.batch.Describe != 0 {
			description := heap.Describe()
			reply.Description = &description
		}
	}
	return nil
}

func (r *runner) runBatch(workers *int) uint64 {
	var ready sync.WaitGroup
	for _, t := range r.batch.Task[:r.batch.Tasks] {
		if t.Flags&protocol.TaskExits != 0 {
			r.exiting.Add(1)
		}
		if t.Flags&protocol.TaskSpawns != 0 {
			*workers = max(*workers, int(t.Worker)+1)
			ready.Add(1)
			r.spawn(t.Worker, &ready)
		}
	}
	// With a processor slot for each, the kernel schedules the workers as it does those in C.
	if want := min(*workers+2, 1024); want > runtime.GOMAXPROCS(0) {
		runtime.GOMAXPROCS(want)
	}
	ready.Wait()
	r.began.Store(0)
	r.origin = now() - int64(r.batch.Elapsed)
	r.startPhase(0)
	end := <-r.ended
	r.exiting.Wait()
	return uint64(end - r.began.Load())
}

func (r *runner) startPhase(first uint32) {
	if first == r.batch.Tasks {
		r.ended <- now()
		return
	}
	end := r.batch.Task[first].PhaseEnd
	r.remaining.Store(int32(end - first))
	for i := first; i < end; i++ {
		if mailbox := &r.mailboxes[r.batch.Task[i].Worker].Uint32; mailbox.Swap(mailFirstTask+i) == mailAsleep {
			futex(mailbox, futexWake, 1)
		}
	}
}

// spawn starts a worker, on the system thread of the last one with its number if there was one.
// Go caches the stacks of ended goroutines for each processor slot, which would come to 100 MiB
// and more over thousands of them; an allocator in Go knows a thread only by its handle.
func (r *runner) spawn(worker protocol.WorkerID, ready *sync.WaitGroup) {
	spawns := r.spawns[worker]
	if spawns == nil {
		spawns = make(chan *sync.WaitGroup, 1)
		r.spawns[worker] = spawns
		go func() {
			runtime.LockOSThread()
			for ready := range spawns {
				r.work(&r.mailboxes[worker], ready)
			}
		}()
	}
	spawns <- ready
}

// work stands for one recorded thread: it takes tasks from its mailbox until one tells it to exit.
func (r *runner) work(mailbox *mailbox, ready *sync.WaitGroup) {
	thread := r.heap.NewThread()
	ready.Done()
	for {
		for spins := 0; mailbox.Load() < mailFirstTask; spins++ {
			if spins > spinLimit && (mailbox.CompareAndSwap(mailEmpty, mailAsleep) || mailbox.Load() == mailAsleep) {
				futex(&mailbox.Uint32, futexWait, mailAsleep)
			}
		}
		t := r.batch.Task[mailbox.Swap(mailEmpty)-mailFirstTask]
		if r.batch.Tasks == 1 {
			r.preload()
		}
		if r.began.Load() == 0 {
			r.began.CompareAndSwap(0, now())
		}
		if ops := r.batch.Op[t.First : t.First+t.Count]; r.batch.Mode == protocol.ModeFast {
			r.runFast(thread, ops)
		} else {
			r.runObserved(thread, ops)
		}
		if exiter, ok := thread.(allocator.Exiter); ok && t.Flags&protocol.TaskExits != 0 {
			exiter.Exit()
		}
		if r.remaining.Add(-1) == 0 {
			r.startPhase(t.PhaseEnd)
		}
		if t.Flags&protocol.TaskExits != 0 {
			if retirer, ok := r.heap.(allocator.Retirer); ok {
				retirer.Retire(thread)
			}
			r.exiting.Done()
			return
		}
	}
}

// preload takes the batch's cache lines from the parent's core.
func (r *runner) preload() {
	highest := uint32(0)
	for i := range r.batch.Op[:r.batch.Ops] {
		highest = max(highest, r.batch.Op[i].Block)
	}
	for i := uint32(0); i <= highest; i += 8 {
		atomic.AddUintptr(&r.batch.Table[i], 0)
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

// await returns once another thread has announced an op.
func await(o *protocol.Op) {
	for spins := 0; o.Word().Load()&protocol.FlagDone == 0; spins++ {
		if spins > spinLimit {
			if header := o.Word().Or(protocol.FlagSleeper) | protocol.FlagSleeper; header&protocol.FlagDone == 0 {
				futex(o.Word(), futexWait, header)
			}
		}
	}
}

func announce(o *protocol.Op) {
	if o.Word().Or(protocol.FlagDone)&protocol.FlagSleeper != 0 {
		futex(o.Word(), futexWake, 1)
	}
}
