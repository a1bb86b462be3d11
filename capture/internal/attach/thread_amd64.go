package attach

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// A thread is one that we have stopped.
//
// If heaptape dies, the kernel lets it run on from whatever registers it has. So before any change, a
// signal frame with its whole state goes on its stack (frame_amd64.go), and whatever we have it run
// returns into that. Normally it never gets there: we stop it first, and put the registers back. That
// keeps the kernel's note of how long an interrupted sleep had left, which rt_sigreturn would drop.
type thread struct {
	*Process
	tid            int
	since          time.Time
	saved          unix.PtraceRegs
	mask           uint64
	stack          uint64 // where the return into the frame is
	name           uint64 // and some room for a string
	changed        bool   // it has other registers than its own
	stopped, ended bool
	pending        unix.Signal // one that we have held back
	due            unix.Signal // one that it has stopped for, and is to take
	fault          error
}

// The kernel's own results for an interrupted system call, which it turns into a restart or EINTR.
const (
	restartSys, restartAlways, restartUnlessHandled, restartBlock = 512, 513, 514, 516

	noSystemCall = ^uint64(0)
)

func ptrace(request, tid int, address uintptr, data unsafe.Pointer) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(tid), address, uintptr(data), 0, 0); errno != 0 {
		return errno
	}
	return nil
}

func ptraceWith(request, tid int, number uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(tid), 0, number, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

var errThreadEnded = errNotNow{errors.New("its threads kept ending")}

func (p *Process) seize(tid int) (*thread, error) {
	if err := ptraceWith(unix.PTRACE_SEIZE, tid, unix.PTRACE_O_TRACESYSGOOD); err != nil {
		if !isLive(tid) {
			return nil, errThreadEnded
		}
		return nil, cmp.Or(refuseByStatus(p.PID), explainDenial(p.PID, err))
	}
	t := &thread{Process: p, tid: tid}
	if err := t.interrupt(); err != nil {
		return nil, err
	}
	t.since = time.Now()
	if err := cmp.Or(unix.PtraceGetRegs(tid, &t.saved), ptrace(unix.PTRACE_GETSIGMASK, tid, 8, unsafe.Pointer(&t.mask))); err != nil {
		return nil, cmp.Or(t.release(), err)
	}
	restartIfInterrupted(tid, &t.saved)
	return t, nil
}

// Some calls, such as epoll_wait, fail for a mere stop. This has them do so only for a signal's handler.
func restartIfInterrupted(tid int, r *unix.PtraceRegs) {
	if r.Orig_rax != noSystemCall && r.Orig_rax != unix.SYS_CLOSE && int64(r.Rax) == -int64(unix.EINTR) {
		r.Rax = negative(restartUnlessHandled)
		unix.PtraceSetRegs(tid, r)
	}
}

func negative(code uint64) uint64 { return -code }

// interrupt brings the thread to a stop on its way out of the kernel, before the kernel decides whether
// to restart its system call.
func (t *thread) interrupt() error {
	ptraceWith(unix.PTRACE_INTERRUPT, t.tid, 0)
	if t.stopped {
		ptraceWith(unix.PTRACE_CONT, t.tid, 0)
	}
	for {
		status, err := t.wait(0)
		if err != nil || status>>16 == unix.PTRACE_EVENT_STOP {
			return err
		}
		// A signal came first. While the thread is its own, it may take that.
		signal := status.StopSignal()
		if t.changed {
			t.hold(signal)
			signal = 0
		}
		ptraceWith(unix.PTRACE_INTERRUPT, t.tid, 0)
		ptraceWith(unix.PTRACE_CONT, t.tid, uintptr(signal))
	}
}

// hold takes a signal that stopped the thread although all were blocked.
func (t *thread) hold(signal unix.Signal) {
	if signal == unix.SIGSTOP {
		t.pending = signal
	} else { // it comes of what we had the thread do, and is not for the program
		t.fault = fmt.Errorf("it got %s for running our code, and was put back as it was; start it with `heaptape record --paused`", unix.SignalName(signal))
	}
}

// wait returns zero if the thread is running and the options say not to wait.
func (t *thread) wait(options int) (status unix.WaitStatus, err error) {
	var pid int
	for err = unix.EINTR; err == unix.EINTR; {
		pid, err = unix.Wait4(t.tid, &status, unix.WALL|options, nil)
	}
	t.stopped = err == nil && pid != 0 && status.Stopped()
	if err != nil || pid != 0 && !t.stopped {
		t.ended = true
		return 0, errThreadEnded
	}
	return status, nil
}

// jump gives the stopped thread other registers, and blocks its signals until it has its own again.
func (t *thread) jump(registers unix.PtraceRegs) error {
	const directionFlag, trapFlag = 0x400, 0x100
	registers.Orig_rax, registers.Rsp, registers.Eflags = noSystemCall, t.stack, registers.Eflags&^(directionFlag|trapFlag)
	all := ^uint64(0)
	t.changed = true
	return cmp.Or(unix.PtraceSetRegs(t.tid, &registers), ptrace(unix.PTRACE_SETSIGMASK, t.tid, 8, unsafe.Pointer(&all)))
}

// syscall has the thread make one.
func (t *thread) syscall(number uint64, arguments ...uint64) (uint64, error) {
	r := t.saved
	r.Rip, r.Rax = t.glibc.systemCall, number
	for i, register := range []*uint64{&r.Rdi, &r.Rsi, &r.Rdx, &r.R10, &r.R8, &r.R9}[:len(arguments)] {
		*register = arguments[i]
	}
	if err := t.jump(r); err != nil {
		return 0, err
	}
	const systemCallStop = unix.SIGTRAP | 0x80
	for stops := 0; stops < 2 && t.fault == nil; { // going in, and coming out
		ptraceWith(unix.PTRACE_SYSCALL, t.tid, 0)
		status, err := t.wait(0)
		if err != nil {
			return 0, err
		} else if status.StopSignal() == systemCallStop {
			stops++
		} else if status>>16 == 0 {
			t.hold(status.StopSignal())
		}
	}
	if err := cmp.Or(t.fault, unix.PtraceGetRegs(t.tid, &r)); err != nil {
		return 0, err
	} else if -r.Rax < 4096 && r.Rax != 0 {
		return 0, unix.Errno(-r.Rax)
	}
	return r.Rax, nil
}

// createFile has the process make a memfd, and opens it here too.
func (t *thread) createFile(name string) (descriptor uint64, file *os.File, err error) {
	if err := t.write(t.name, []byte(name+"\x00")); err != nil {
		return 0, nil, err
	}
	descriptor, err = t.syscall(unix.SYS_MEMFD_CREATE, t.name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if _, refused := err.(unix.Errno); refused {
		return 0, nil, fmt.Errorf("it could not make a memfd (%w); raise its `ulimit -n`, or allow memfd_create in its seccomp filter", err)
	} else if err != nil {
		return 0, nil, err
	}
	file, err = os.OpenFile(procfs.Path(t.tid, fmt.Sprint("fd/", descriptor)), os.O_RDWR, 0)
	if err != nil {
		t.syscall(unix.SYS_CLOSE, descriptor)
		return 0, nil, explainDenial(t.PID, err)
	}
	return descriptor, file, nil
}

// serve has the thread run the shim's heaptape_serve, and stops it in heaptape_park.
func (t *thread) serve(request uint64, arguments ...uint64) (result int64, err error) {
	r := t.saved
	r.Rip, r.Rdi = t.image.address("heaptape_serve"), request
	for i, register := range []*uint64{&r.Rsi, &r.Rdx, &r.Rcx, &r.R8}[:len(arguments)] {
		*register = arguments[i]
	}
	var answer struct{ Done, Result int64 }
	if err := cmp.Or(t.write(t.image.mailbox(0), answer), t.jump(r)); err != nil {
		return 0, err
	}
	for answer.Done == 0 {
		if t.stopped {
			ptraceWith(unix.PTRACE_CONT, t.tid, 0)
		}
		unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil)
		status, err := t.wait(unix.WNOHANG)
		if err = cmp.Or(err, t.read(t.image.mailbox(0), &answer)); err != nil {
			return 0, err
		} else if t.stopped && status>>16 == 0 && answer.Done != 0 && t.hasLeft() { // we were held up
			t.changed, t.due = false, status.StopSignal()
			return answer.Result, nil
		} else if t.stopped && status>>16 == 0 {
			t.hold(status.StopSignal())
		}
		if t.fault != nil {
			return 0, t.fault
		}
	}
	t.changed = false // as far as signals go: if it has gone back by itself, they are its own
	err = t.interrupt()
	t.changed = err == nil && !t.hasLeft()
	return answer.Result, err
}

// hasLeft says whether the thread waited for us in vain, and is on its way through the signal frame, or past it.
func (t *thread) hasLeft() bool {
	var r unix.PtraceRegs
	park := t.image.symbols["heaptape_park"]
	return unix.PtraceGetRegs(t.tid, &r) != nil || r.Rip-(t.image.base+park.Value) >= park.Size
}

// release puts the thread back, and lets it run.
func (t *thread) release() (err error) {
	if t.changed && !t.ended {
		err = t.interrupt()
	}
	if t.changed && !t.ended {
		err = cmp.Or(ptrace(unix.PTRACE_SETSIGMASK, t.tid, 8, unsafe.Pointer(&t.mask)), unix.PtraceSetRegs(t.tid, &t.saved))
	}
	if !t.ended && ptraceWith(unix.PTRACE_DETACH, t.tid, uintptr(t.due)) != nil {
		t.wait(0) // it has been killed, and is ours to collect
	}
	t.LongestPause = max(t.LongestPause, time.Since(t.since))
	if t.pending != 0 {
		unix.Tgkill(t.PID, t.tid, t.pending)
	}
	if err == unix.ESRCH {
		return errThreadEnded
	}
	return err
}
