package signals

import (
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"unsafe"

	"github.com/heaptape/heaptape/internal/atstart"
	"golang.org/x/sys/unix"
)

// Ignored has the signals that were ignored when this process started, as far as that is known.
var Ignored = findIgnored()

func findIgnored() Set {
	ignored := Set(atstart.Inherited.Ignored)
	// The Go runtime leaves SIGHUP, SIGINT and the terminal's stop signals as it found them.
	for number := range Catchable.Each {
		if swapAction(number, nil).handler == ignoreHandler {
			ignored |= Of(number)
		}
	}
	// By default, systemd starts a service with SIGPIPE ignored.
	if !atstart.Inherited.Known && os.Getenv("SYSTEMD_EXEC_PID") == strconv.Itoa(os.Getpid()) {
		ignored |= Of(syscall.SIGPIPE)
	}
	return ignored
}

// blocked adds those that the runtime leaves blocked in every thread.
func blocked() (still Set) {
	unix.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_BLOCK, 0, uintptr(unsafe.Pointer(&still)), 8, 0, 0)
	return still | Set(atstart.Inherited.Blocked)
}

// ForChild runs a function that starts a process, which inherits the signals that were blocked and
// ignored when this one started. Those stay ignored here. The exception is SIGCHLD: while that is
// ignored the kernel throws exit statuses away, and the child might end at once.
func ForChild(start func()) {
	for number := range (Ignored &^ Of(syscall.SIGCHLD)).Each {
		signal.Ignore(number) // the runtime resets, in a child, any signal that it takes for its own
	}
	WithMask(blocked(), start)
}

// ForExec is like ForChild, for a function that replaces this process, and has no exception.
func ForExec(exec func()) {
	for number := range Ignored.Each {
		swapAction(number, &action{handler: ignoreHandler})
	}
	WithMask(blocked(), exec)
}
