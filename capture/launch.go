package capture

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// program is the command being recorded.
type program struct {
	pid      int
	status   syscall.WaitStatus
	reaped   atomic.Bool
	done     chan struct{} // closed when status is set
	leftSome atomic.Bool   // the user stopped the wait for its descendants
}

type exit struct {
	pid    int
	status syscall.WaitStatus
}

func (r *Recording) launch(command *exec.Cmd, library string) (*program, error) {
	var keep *os.File
	if strings.ContainsAny(library, " :$") { // LD_PRELOAD has no way to quote these
		var err error
		if keep, err = os.Open(library); err != nil {
			return nil, err
		}
		library = pathThroughProc(keep)
	}
	// A static program gets the variables all the same, for the sake of the programs that it starts.
	if _, harmful := obstacle(command.Path); !harmful {
		command.Env = withShim(command.Environ(), library, r.memory.variable())
	}
	signals := make(chan os.Signal, 16)
	if r.options.Supervise {
		unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
		catchSignals(signals)
	}
	if err := command.Start(); err != nil {
		signal.Stop(signals)
		keep.Close()
		return nil, err
	}
	p := &program{pid: command.Process.Pid, done: make(chan struct{})}
	go r.forward(p, signals)
	go func() {
		r.reap(p)
		command.Process.Release()
		signal.Stop(signals)
		close(signals)
		keep.Close()
	}()
	return p, nil
}

// withShim puts the shim ahead of the user's own preloads, so that it sees the calls into them.
func withShim(environment []string, library, rings string) []string {
	preload := "LD_PRELOAD=" + library
	for _, entry := range environment {
		if others, ok := strings.CutPrefix(entry, "LD_PRELOAD="); ok && others != "" {
			preload = "LD_PRELOAD=" + library + ":" + others
		}
	}
	return append(environment, preload, rings)
}

// reap waits for the program and, when supervising, for all its descendants.
func (r *Recording) reap(p *program) {
	which := p.pid
	if r.options.Supervise {
		which = -1
	}
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(which, &status, 0, nil)
		if err == syscall.EINTR {
			continue
		} else if err != nil {
			break
		}
		r.tell(func() {
			if !r.closed {
				r.ended = append(r.ended, exit{pid, status})
			}
		})
		if pid == p.pid {
			p.status = status
			p.reaped.Store(true)
			close(p.done)
			defer time.AfterFunc(time.Second, func() {
				r.options.Notify(fmt.Sprintf("the program has ended, and left processes running (%s); recording them until they end, or Ctrl-C",
					strings.Trim(fmt.Sprint(children()), "[]")))
			}).Stop()
		}
	}
	r.tell(func() { r.stop = true })
}

func (r *Recording) forward(p *program, signals <-chan os.Signal) {
	for received := range signals {
		number := received.(syscall.Signal)
		switch {
		case !p.reaped.Load():
			if !sentByTerminal(number, p.pid) {
				syscall.Kill(p.pid, number)
			}
		case number == syscall.SIGINT:
			p.leftSome.Store(true)
			r.tell(func() { r.stop = true })
		default: // the program has left a daemon in its place
			for _, pid := range children() {
				syscall.Kill(pid, number)
			}
		}
	}
}

func children() (pids []int) {
	lists, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, list := range lists {
		pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(list)))
		if parentOf(pid) == os.Getpid() {
			pids = append(pids, pid)
		}
	}
	return pids
}

func parentOf(pid int) int {
	fields := procfs.Stat(pid)
	if len(fields) < 2 {
		return 0
	}
	parent, _ := strconv.Atoi(fields[1])
	return parent
}

func gainsPrivileges(path string) bool {
	var status unix.Stat_t
	if unix.Stat(path, &status) != nil {
		return false
	}
	capabilities, _ := unix.Getxattr(path, "security.capability", nil)
	return status.Mode&unix.S_ISUID != 0 && int(status.Uid) != os.Getuid() ||
		status.Mode&unix.S_ISGID != 0 && int(status.Gid) != os.Getgid() ||
		capabilities > 0 && os.Getuid() != 0
}
