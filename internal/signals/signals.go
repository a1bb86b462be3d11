// Package signals does what a process that stands in for another needs, and os/signal does not
// offer: it catches every signal with its sender, stops or dies by a given signal, and hands on the
// signals that were ignored or blocked when it started.
package signals

import (
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Last is the highest signal.
const Last = 64

// A Set has bit n-1 for signal n, as the kernel's sets do.
type Set uint64

// All has every signal.
const All = ^Set(0)

// Of returns a set of signals.
func Of(numbers ...syscall.Signal) (s Set) {
	for _, number := range numbers {
		s |= 1 << (number - 1)
	}
	return s
}

// Has says whether a signal is in the set.
func (s Set) Has(number syscall.Signal) bool { return s&Of(number) != 0 }

// Each yields the signals in the set.
func (s Set) Each(yield func(syscall.Signal) bool) {
	for number := syscall.Signal(1); number <= Last; number++ {
		if s.Has(number) && !yield(number) {
			return
		}
	}
}

// An action is the kernel's struct sigaction.
type action struct {
	handler, flags, restorer uintptr
	mask                     Set
}

// Handlers that are no functions.
const (
	defaultHandler = 0
	ignoreHandler  = 1
)

// swapAction sets a signal's action, unless that is nil, and returns the one before.
func swapAction(number syscall.Signal, next *action) (previous action) {
	unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(number), uintptr(unsafe.Pointer(next)), uintptr(unsafe.Pointer(&previous)), 8, 0, 0)
	return previous
}

// WithMask runs a function on one thread, with just these signals blocked. A process that the
// function starts inherits that.
func WithMask(blocked Set, run func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var previous Set
	unix.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&blocked)), uintptr(unsafe.Pointer(&previous)), 8, 0, 0)
	defer unix.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&previous)), 0, 8, 0, 0)
	run()
}

// Raise has a signal's default action happen to this process. It returns when a stopped process
// is continued, and at once in the first process of a container, which its own signals do not affect.
func Raise(number syscall.Signal) {
	WithMask(0, func() {
		previous := swapAction(number, &action{handler: defaultHandler})
		defer swapAction(number, &previous)
		unix.Tgkill(unix.Getpid(), unix.Gettid(), number)
	})
}

// An Info is the kernel's siginfo_t, with the fields that say where a signal came from.
type Info struct {
	number, _, code, _ int32
	// Sender is the pid that sent it: zero for the kernel, or a process in an outer namespace.
	Sender int32
	_      [108]byte
}

// Signal returns which signal it is.
func (i *Info) Signal() syscall.Signal { return syscall.Signal(i.number) }

// FromKernel says that no process sent it. A terminal's signals are the kernel's.
func (i *Info) FromKernel() bool { return i.code > 0 }

// SendTo passes a signal on. One from sigqueue keeps its value and its sender.
func (i *Info) SendTo(pid int) {
	const sentBySigqueue = -1
	if i.code == sentBySigqueue {
		unix.RawSyscall(unix.SYS_RT_SIGQUEUEINFO, uintptr(pid), uintptr(i.number), uintptr(unsafe.Pointer(i)))
	} else {
		unix.Kill(pid, i.Signal())
	}
}

func milliseconds(limit time.Duration) int {
	if limit < 0 {
		return -1
	}
	return int((limit + time.Millisecond - 1) / time.Millisecond)
}
