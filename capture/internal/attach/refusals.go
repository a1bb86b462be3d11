package attach

import (
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// Each refusal here says what to do instead.

// Supported returns an error on a machine where attaching is not.
func Supported() error {
	if runtime.GOARCH != "amd64" {
		return errors.New("attach works on x86-64 only; start the program with `heaptape record --paused`")
	}
	return nil
}

func refuseByStatus(pid int) error {
	status := procfs.Status(pid)
	switch state, tracer := procfs.State(pid), status.Text("TracerPid"); {
	case pid == os.Getpid():
		return errors.New("that is heaptape itself")
	case !procfs.Running(pid):
		return errors.New("there is no such process")
	case status.Text("Tgid") != fmt.Sprint(pid):
		return fmt.Errorf("that is a thread; give its process, %s", status.Text("Tgid"))
	case tracer != "0":
		name, _ := os.ReadFile("/proc/" + tracer + "/comm")
		return fmt.Errorf("a debugger or tracer has it (%s, pid %s); detach that first", strings.TrimSpace(string(name)), tracer)
	case state == "T":
		return errStopped
	case state == "Z":
		return errors.New("its first thread has ended, so /proc no longer shows its memory; start it with `heaptape record --paused`")
	case status.Text("VmSize") == "":
		return errors.New("it is a kernel thread, which has no heap")
	case strings.Contains(status.Text("x86_Thread_features"), "shstk"):
		return errors.New("it has a shadow stack, so none of its threads can be borrowed; start it with `heaptape record --paused`")
	}
	return nil
}

var errStopped = errors.New("it is stopped; continue it with `kill -CONT` first")

func refuseByProgram(pid int, regions []procfs.Region) error {
	for _, region := range regions {
		if strings.HasPrefix(filepath.Base(region.Path), "libheaptape-") {
			return errors.New("`heaptape record` started it; use `heaptape resume`, or start it again without heaptape")
		}
	}
	file, err := elffile.Open(procfs.Path(pid, "exe"))
	if err != nil {
		return nil
	}
	defer file.Close()
	if file.Machine != elf.EM_X86_64 || file.Class != elf.ELFCLASS64 {
		return errors.New("it is not an x86-64 program; use a 64-bit build")
	}
	return nil
}

// explainDenial takes an error from ptrace, or from opening what needs the same right.
func explainDenial(pid int, err error) error {
	if errors.Is(err, unix.ESRCH) || errors.Is(err, fs.ErrNotExist) {
		return errEnded
	} else if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
	var owner unix.Stat_t
	unix.Stat(procfs.Path(pid, "mem"), &owner)
	user, _, _ := strings.Cut(procfs.Status(pid).Text("Uid"), "\t")
	return errors.New(denial(strings.TrimSpace(string(scope)), os.Geteuid(), user, int(owner.Uid)))
}

// denial takes Yama's setting, our user, the process's, and the owner of its files in /proc.
func denial(yama string, us int, user string, owner int) string {
	switch {
	case yama == "3":
		return "Yama forbids all attaching until the next boot (kernel.yama.ptrace_scope is 3); start it with `heaptape record --paused`"
	case us == 0:
		return "permission is denied although we are root; in a container, add the capability SYS_PTRACE, or attach from the host"
	case user != fmt.Sprint(us):
		return "it belongs to another user (" + user + "); run heaptape as root"
	case owner != us:
		return "it has changed user, is setuid, or has made itself undumpable; run heaptape as root"
	case yama == "1" || yama == "2":
		return "Yama allows that only to root (kernel.yama.ptrace_scope is " + yama + "); run heaptape as root, or `sysctl kernel.yama.ptrace_scope=0`"
	}
	return "permission is denied, as by a security module or a seccomp filter on heaptape; run heaptape as root"
}
