package attach

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// Freeze stops all a process's threads until thaw is called, or heaptape dies. Unless the process is
// exiting, it waits for a moment when none is in a system call that a stop would cut short.
//
// It never calls wait, as the process may be a child for which another goroutine is waiting.
func Freeze(pid int, exiting bool) (threads []Registers, thaw func(), err error) {
	frozen, thawing, thawed := make(chan error), make(chan struct{}), make(chan struct{})
	go func() {
		runtime.LockOSThread() // for good: the system thread's end lets go of any that never stopped
		defer close(thawed)
		f := &freezer{Process: &Process{PID: pid}, exiting: exiting, due: map[int]unix.Signal{}}
		err := persist(f.freeze)
		threads = f.threads
		frozen <- err
		if err == nil {
			<-thawing
		}
		f.thaw()
	}()
	if err := <-frozen; err != nil {
		<-thawed
		return nil, nil, err
	}
	return threads, func() { close(thawing); <-thawed }, nil
}

type freezer struct {
	*Process
	exiting bool
	threads []Registers
	due     map[int]unix.Signal // for each that is stopped: the signal that it was about to take
}

func (f *freezer) freeze() error {
	for { // until no new thread has started meanwhile
		running := slices.DeleteFunc(LiveThreads(f.PID), func(tid int) bool { _, stopped := f.due[tid]; return stopped })
		if len(running) == 0 && len(f.threads) == 0 {
			return errEnded
		} else if len(running) == 0 {
			return nil
		}
		minds := func(tid int) bool { return !f.exiting && procfs.State(tid) == "S" && f.reluctance(tid) == neverStop }
		for _, tid := range running {
			if minds(tid) {
				f.thaw()
				return errNotNow{fmt.Errorf("its thread %d stayed in a system call that a stop could cut short, such as a write to a full pipe", tid)}
			} else if err := f.stop(tid); err != nil {
				return err
			}
		}
	}
}

func (f *freezer) stop(tid int) error {
	if err := ptraceWith(unix.PTRACE_SEIZE, tid, 0); err != nil {
		if !isLive(tid) {
			return nil
		} else if tracer := procfs.Status(tid).Text("TracerPid"); tracer != "0" {
			return fmt.Errorf("process %s is tracing it, so its threads cannot be stopped", tracer)
		}
		return explainDenial(f.PID, err)
	}
	ptraceWith(unix.PTRACE_INTERRUPT, tid, 0)
	var r unix.PtraceRegs
	for deadline := time.Now().Add(5 * time.Second); unix.PtraceGetRegs(tid, &r) != nil; unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil) {
		if !isLive(tid) {
			return nil
		} else if time.Now().After(deadline) {
			return errors.New("one of its threads did not stop in 5 s")
		}
	}
	restartIfInterrupted(tid, &r)
	var why unix.Siginfo
	f.due[tid] = 0
	if ptrace(unix.PTRACE_GETSIGINFO, tid, 0, unsafe.Pointer(&why)) == nil && why.Code>>8 != unix.PTRACE_EVENT_STOP {
		f.due[tid] = unix.Signal(why.Signo)
	}
	// A pointer that is being copied may be in a vector register alone.
	const extendedState, room = 0x202, 512
	vectors := make([]uint64, room)
	area := unix.Iovec{Base: (*byte)(unsafe.Pointer(&vectors[0])), Len: 8 * room}
	ptrace(unix.PTRACE_GETREGSET, tid, extendedState, unsafe.Pointer(&area))
	f.threads = append(f.threads, Registers{tid, r.Rsp, r.Fs_base,
		append(vectors, r.Rax, r.Rbx, r.Rcx, r.Rdx, r.Rsi, r.Rdi, r.Rbp, r.R8, r.R9, r.R10, r.R11, r.R12, r.R13, r.R14, r.R15)})
	return nil
}

func (f *freezer) thaw() {
	for tid, signal := range f.due {
		ptraceWith(unix.PTRACE_DETACH, tid, uintptr(signal))
	}
	clear(f.due)
	f.threads = nil
}
