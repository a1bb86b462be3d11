package capture

import (
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// catchSignals takes over the signals that are meant for the program.
//
// SIGHUP and SIGINT stay ignored if they were, as under nohup, and the program inherits that. For
// other signals the Go runtime has replaced the inherited action before we can look. The case that
// matters is systemd, which by default starts a service with SIGPIPE ignored.
func catchSignals(signals chan<- os.Signal) {
	if os.Getenv("SYSTEMD_EXEC_PID") == strconv.Itoa(os.Getpid()) {
		signal.Ignore(syscall.SIGPIPE)
	}
	wanted := []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM,
		syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGWINCH, syscall.SIGABRT}
	for realTime := syscall.Signal(35); realTime <= 64; realTime++ {
		wanted = append(wanted, realTime)
	}
	for _, number := range wanted {
		if !signal.Ignored(number) {
			signal.Notify(signals, number)
		}
	}
}

// sentByTerminal says whether a signal is one that the terminal sends to its whole foreground
// group, with the program in that group. Passing it on would deliver it twice.
func sentByTerminal(number syscall.Signal, pid int) bool {
	if number != syscall.SIGINT && number != syscall.SIGQUIT && number != syscall.SIGWINCH {
		return false
	}
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer unix.Close(terminal)
	foreground, err := unix.IoctlGetUint32(terminal, unix.TIOCGPGRP)
	group, _ := unix.Getpgid(pid)
	return err == nil && int(foreground) == group && group == unix.Getpgrp()
}
