package attach

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// refuseByFilters takes a thread that we have stopped. Only root outside any filter may read them.
// The shim judges those that come later itself, in filter.c, where it has the program's own copy.
func refuseByFilters(tid int, calls map[string]uint32) error {
	const remedy = "; start it with `heaptape record --paused`, or give --trust-seccomp if you know that the filter does not kill"
	switch procfs.Status(tid).Text("Seccomp") {
	case "0", "":
		return nil
	case "1":
		return errors.New("it is in seccomp's strict mode, where any system call of ours would kill it; start it with `heaptape record --paused`")
	}
	for index := uintptr(0); ; index++ {
		program := make([]unix.SockFilter, unix.BPF_MAXINSNS)
		length, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SECCOMP_GET_FILTER, uintptr(tid), index, uintptr(unsafe.Pointer(&program[0])), 0, 0)
		if errno == unix.ENOENT {
			return nil
		} else if errno != 0 {
			return errors.New("it has a seccomp filter that might kill it, and reading that takes root outside any container" + remedy + ", as Docker's does not")
		}
		for _, name := range slices.Sorted(maps.Keys(calls)) {
			if mayKill(program[:length], calls[name]) {
				return fmt.Errorf("its seccomp filter might kill it for calling %s%s", name, remedy)
			}
		}
	}
}

// mayKill follows every path that a filter can take for a call whose arguments are unknown.
func mayKill(program []unix.SockFilter, call uint32) bool {
	const unknown = -1
	type state struct {
		at          int
		accumulator int64
	}
	seen := map[state]bool{}
	var from func(state) bool
	from = func(s state) bool {
		if seen[s] {
			return false
		} else if seen[s] = true; s.at >= len(program) {
			return true
		}
		i, next := program[s.at], func(skip int) state { return state{s.at + 1 + skip, s.accumulator} }
		switch class := i.Code & 7; {
		case class == unix.BPF_RET:
			action := i.K & unix.SECCOMP_RET_ACTION_FULL
			return i.Code != unix.BPF_RET|unix.BPF_K || action != unix.SECCOMP_RET_ALLOW && action != unix.SECCOMP_RET_LOG && action != unix.SECCOMP_RET_ERRNO
		case i.Code == unix.BPF_JMP|unix.BPF_JA:
			return from(next(int(i.K)))
		case class == unix.BPF_JMP && (s.accumulator == unknown || i.Code&unix.BPF_X != 0):
			return from(next(int(i.Jt))) || from(next(int(i.Jf)))
		case class == unix.BPF_JMP:
			a := uint32(s.accumulator)
			if map[uint16]bool{unix.BPF_JEQ: a == i.K, unix.BPF_JGT: a > i.K, unix.BPF_JGE: a >= i.K, unix.BPF_JSET: a&i.K != 0}[i.Code&0xf0] {
				return from(next(int(i.Jt)))
			}
			return from(next(int(i.Jf)))
		case i.Code == unix.BPF_LD|unix.BPF_W|unix.BPF_ABS && i.K == 0:
			return from(state{s.at + 1, int64(call)})
		case i.Code == unix.BPF_LD|unix.BPF_W|unix.BPF_ABS && i.K == 4:
			return from(state{s.at + 1, unix.AUDIT_ARCH_X86_64})
		}
		return from(state{s.at + 1, unknown})
	}
	return from(state{0, 0})
}
