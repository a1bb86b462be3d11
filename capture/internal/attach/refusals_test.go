package attach

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"golang.org/x/sys/unix"
)

func TestADenialIsTracedToItsCause(t *testing.T) {
	testkit.Contains(t, denial("1", 1000, "1000", 1000), "Yama", "ptrace_scope=0")
	testkit.Contains(t, denial("3", 0, "1000", 1000), "Yama", "record --paused")
	testkit.Contains(t, denial("1", 1000, "33", 33), "another user", "as root")
	testkit.Contains(t, denial("0", 1000, "1000", 0), "undumpable")
	testkit.Contains(t, denial("", 0, "0", 0), "SYS_PTRACE")
}

func TestAFilterThatGoesByArgumentsMayKill(t *testing.T) {
	const load, equals, ends = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load, K: 4}, {Code: equals, K: unix.AUDIT_ARCH_X86_64, Jf: 7},
		{Code: load, K: 0}, {Code: equals, K: 1, Jt: 3}, {Code: equals, K: 2, Jf: 3},
		{Code: load, K: 16}, {Code: equals, K: 0, Jf: 2},
		{Code: ends, K: unix.SECCOMP_RET_ALLOW}, {Code: ends, K: unix.SECCOMP_RET_ERRNO | 1}, {Code: ends, K: unix.SECCOMP_RET_TRAP},
	}
	testkit.Equal(t, "allowed, by argument, refused", []bool{mayKill(filter, 1), mayKill(filter, 2), mayKill(filter, 3)}, []bool{false, true, false})
}
