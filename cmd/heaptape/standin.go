package main

import (
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/heaptape/heaptape/internal/atstart"
	"github.com/heaptape/heaptape/internal/signals"
	"golang.org/x/sys/unix"
)

// This file keeps heaptape from showing through to whoever started it in the program's place.

// asInherited returns a standard stream, or nil if it was closed, which closes it in a child too.
func asInherited(stream *os.File) *os.File {
	if atstart.Inherited.Closed[stream.Fd()] {
		return nil
	}
	return stream
}

// releaseDescriptors closes our copies of what the program has inherited, so that a pipe or a
// socket ends when the program closes it. Standard error stays, for our messages.
func releaseDescriptors() {
	if null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0); err == nil {
		unix.Dup3(int(null.Fd()), unix.Stdin, 0)
		unix.Dup3(int(null.Fd()), unix.Stdout, 0)
		null.Close()
	}
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		descriptor, _ := strconv.Atoi(entry.Name())
		flags, err := unix.FcntlInt(uintptr(descriptor), unix.F_GETFD, 0)
		if descriptor > unix.Stderr && err == nil && flags&unix.FD_CLOEXEC == 0 { // all of our own have that flag
			unix.Close(descriptor)
		}
	}
}

// outliveBrokenPipes keeps a message that no one reads from costing the trace or the exit status.
func outliveBrokenPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// endAs returns the program's exit status, or dies of the signal that killed it.
func endAs(ending syscall.WaitStatus) error {
	if !ending.Signaled() {
		return status{code: ending.ExitStatus()}
	}
	unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // the core dump worth having is the program's
	signals.Raise(ending.Signal())
	return status{code: 128 + int(ending.Signal())} // the first process of a container survives its own signals
}
