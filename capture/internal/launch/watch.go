package launch

import (
	"strconv"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// Watch follows a process that is no child of ours. The observer hears how it ended if the kernel
// will say, and never that it is over: only the recorder can tell when its descendants have ended.
func Watch(pid int, observer Observer) *Program {
	p := newProgram(pid)
	descriptor, _ := unix.PidfdOpen(pid, 0) // before Linux 5.3 this is -1, and Poll only sleeps
	go func() {
		defer close(p.ended)
		defer unix.Close(descriptor)
		for procfs.Running(pid) {
			if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(descriptor), Events: unix.POLLIN}}, int(watchEvery.Milliseconds())); ready > 0 {
				break
			}
		}
		if status, known := ending(pid, descriptor); known {
			p.status = status
			observer.Ended(pid, status)
		}
	}()
	return p
}

const watchEvery = 100 * time.Millisecond

// ending finds a status in /proc until the parent has collected it, and afterwards, since Linux
// 6.15, through the process's descriptor.
func ending(pid, descriptor int) (status syscall.WaitStatus, known bool) {
	// /proc shows zero to those who may not trace the process, so its word for success is not taken
	// unless we may.
	const exitCode = 49
	if fields := procfs.Stat(pid); len(fields) > exitCode && fields[0] == "Z" {
		code, err := strconv.Atoi(fields[exitCode])
		if err == nil && (code != 0 || unix.Geteuid() == 0) {
			return syscall.WaitStatus(code), true
		}
	}
	// The parent is seldom long in coming.
	for range 20 {
		info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
		if unix.IoctlPidfdInfo(descriptor, &info) != nil {
			break
		} else if info.Mask&unix.PIDFD_INFO_EXIT != 0 {
			return syscall.WaitStatus(info.Exit_code), true
		}
		time.Sleep(5 * time.Millisecond)
	}
	return 0, false
}
