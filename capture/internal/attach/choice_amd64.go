package attach

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// This file chooses the thread to borrow.

// borrowedCalls are the system calls that only a borrowed thread makes.
var borrowedCalls = map[string]uint32{
	"memfd_create": unix.SYS_MEMFD_CREATE, "mmap": unix.SYS_MMAP, "munmap": unix.SYS_MUNMAP, "mprotect": unix.SYS_MPROTECT,
	"madvise": unix.SYS_MADVISE, "close": unix.SYS_CLOSE, "fcntl": unix.SYS_FCNTL, "ppoll": unix.SYS_PPOLL,
	"rt_sigreturn": unix.SYS_RT_SIGRETURN, "restart_syscall": unix.SYS_RESTART_SYSCALL,
}

// threadCalls are those that any thread may make once it is recorded.
var threadCalls = map[string]uint32{
	"clock_gettime": unix.SYS_CLOCK_GETTIME, "faccessat": unix.SYS_FACCESSAT, "futex": unix.SYS_FUTEX, "getcwd": unix.SYS_GETCWD,
	"getpid": unix.SYS_GETPID, "getppid": unix.SYS_GETPPID, "gettid": unix.SYS_GETTID, "mmap": unix.SYS_MMAP,
	"newfstatat": unix.SYS_NEWFSTATAT, "prctl": unix.SYS_PRCTL, "prlimit64": unix.SYS_PRLIMIT64, "readlinkat": unix.SYS_READLINKAT,
	"rt_sigprocmask": unix.SYS_RT_SIGPROCMASK,
}

// How little a thread would mind being stopped, by what it is doing.
const (
	untouched   = iota // the kernel resumes its wait, with the time that was left
	running            // it loses a moment
	timeoutAnew        // its wait starts again, with the whole timeout
	neverStop          // it may be half way through a transfer, which would come back short
)

var waits = map[int]int{
	unix.SYS_FUTEX: untouched, unix.SYS_NANOSLEEP: untouched, unix.SYS_CLOCK_NANOSLEEP: untouched, unix.SYS_RESTART_SYSCALL: untouched,
	unix.SYS_POLL: untouched, unix.SYS_PPOLL: untouched, unix.SYS_SELECT: untouched, unix.SYS_PSELECT6: untouched,
	unix.SYS_PAUSE: untouched, unix.SYS_RT_SIGSUSPEND: untouched, unix.SYS_WAIT4: untouched, unix.SYS_WAITID: untouched,
	unix.SYS_FLOCK: untouched, unix.SYS_FCNTL: untouched, unix.SYS_OPENAT: untouched, unix.SYS_MSGRCV: untouched,

	unix.SYS_READ: timeoutAnew, unix.SYS_READV: timeoutAnew, unix.SYS_ACCEPT: timeoutAnew, unix.SYS_ACCEPT4: timeoutAnew,
	unix.SYS_RECVFROM: timeoutAnew, unix.SYS_RECVMSG: timeoutAnew, unix.SYS_RT_SIGTIMEDWAIT: timeoutAnew,
	unix.SYS_EPOLL_WAIT: timeoutAnew, unix.SYS_EPOLL_PWAIT: timeoutAnew, unix.SYS_EPOLL_PWAIT2: timeoutAnew,
	unix.SYS_SEMOP: timeoutAnew, unix.SYS_SEMTIMEDOP: timeoutAnew, unix.SYS_IO_GETEVENTS: timeoutAnew, unix.SYS_IO_URING_ENTER: timeoutAnew,
}

func (p *Process) reluctance(tid int) int {
	text, _ := os.ReadFile(procfs.Path(p.PID, fmt.Sprintf("task/%d/syscall", tid)))
	fields := strings.Fields(string(text))
	switch state := procfs.State(tid); {
	case state != "R" && state != "S":
		return neverStop
	case len(fields) < 7: // or it is waiting for a page
		return running
	}
	number, _ := strconv.Atoi(fields[0])
	flags := map[int]string{unix.SYS_RECVFROM: fields[4], unix.SYS_RECVMSG: fields[3]}[number]
	if bits, _ := strconv.ParseUint(flags, 0, 64); bits&unix.MSG_WAITALL != 0 {
		return neverStop
	} else if how, known := waits[number]; known {
		return how
	}
	return neverStop
}

// choose returns a thread that minds least, at random, as one may turn out to be of no use.
// After several that were, any that can be stopped at all will do.
func (p *Process) choose(failures int) (tid int, err error) {
	const pickyTries = 4
	threads, least := procfs.Threads(p.PID), neverStop
	rand.Shuffle(len(threads), func(i, j int) { threads[i], threads[j] = threads[j], threads[i] })
	for _, candidate := range threads {
		if how := p.reluctance(candidate); how < least {
			tid, least = candidate, how
		}
		if least == untouched || least < neverStop && failures >= pickyTries {
			break
		}
	}
	switch {
	case !procfs.Running(p.PID):
		return 0, errEnded
	case procfs.State(p.PID) == "T":
		return 0, errStopped
	case least == neverStop:
		return 0, errNotNow{errors.New("each thread stayed in a system call that a stop could cut short, such as a write to a full pipe")}
	}
	return tid, nil
}

// borrow stops one thread, lends it to a function, and puts it back as it was.
func (p *Process) borrow(use func(*thread) error) error {
	runtime.LockOSThread() // the kernel takes the thread that seized another for its tracer
	defer runtime.UnlockOSThread()
	failures := -1
	return persist(func() error {
		failures++
		tid, err := p.choose(failures)
		if err != nil {
			return err
		}
		p.regions = procfs.Regions(p.PID)
		t, err := p.seize(tid)
		if err != nil {
			return err
		}
		err = t.prepare()
		if err == nil {
			err = use(t)
		}
		return cmp.Or(t.release(), err)
	})
}

// checkFilters comes before any change. Threads may have filters of their own, and each kind is read once.
func (p *Process) checkFilters() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	passed := map[string]bool{}
	return persist(func() (err error) {
		unread := map[string]bool{}
		for _, tid := range procfs.Threads(p.PID) {
			status := procfs.Status(tid)
			mode := status.Text("Seccomp")
			kind := mode + " " + status.Text("Seccomp_filters")
			if mode == "" || mode == "0" || passed[kind] || p.options.TrustSeccomp && mode != "1" {
				continue
			} else if unread[kind] = p.reluctance(tid) == neverStop; unread[kind] {
				continue
			}
			t, err := p.seize(tid)
			if err != nil {
				return err
			}
			err = cmp.Or(refuseByFilters(tid, borrowedCalls), refuseByFilters(tid, threadCalls))
			if err := cmp.Or(t.release(), err); err != nil {
				return err
			}
			passed[kind] = true
		}
		if slices.Contains(slices.Collect(maps.Values(unread)), true) {
			return errNotNow{errors.New("a thread could not be stopped to read its seccomp filter")}
		}
		return nil
	})
}
