//go:build realworld

package realworld

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

var limitFlag = flag.Duration("limit", 0, "how soon a run counts as hung, in place of each suite's own limit")

// A running command has been started, and not yet waited for.
type running struct {
	*exec.Cmd
	stdout, stderr bytes.Buffer
	deadline       context.Context
	atTheLimit     string // what its threads were doing, if it was killed
}

// start starts a command that is killed, with all that it started, once the limit has passed.
func (w *workplace) start(t *testing.T, limit time.Duration, command []string) *running {
	t.Helper()
	deadline, cancel := context.WithTimeout(context.Background(), cmp.Or(*limitFlag, limit))
	r := &running{Cmd: exec.CommandContext(deadline, command[0], command[1:]...), deadline: deadline}
	r.Dir, r.Env = w.directory, w.env
	r.Stdout, r.Stderr = &r.stdout, &r.stderr
	// A new session is a new process group too, and has no terminal that a program could ask.
	r.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: w.user}
	r.Cancel = func() error {
		r.atTheLimit = threadStates(r.Process.Pid)
		return killFamily(r.Process.Pid)
	}
	r.WaitDelay = 5 * time.Second
	t.Cleanup(func() {
		cancel()
		r.Wait() // for a test that failed before it could wait
	})
	must(t, r.Start())
	return r
}

// wait returns what the command did. A hang ends the test.
func (r *running) wait(t *testing.T) outcome {
	t.Helper()
	err := r.Wait()
	if r.deadline.Err() != nil {
		t.Fatalf("hung, and was killed: %s\nstdout: %s\nstderr: %s\nthreads:\n%s", r, tail(r.stdout.String()), tail(r.stderr.String()), r.atTheLimit)
	}
	if r.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{status: r.ProcessState.String(), stdout: r.stdout.String(), stderr: r.stderr.String()}
}

func (w *workplace) run(t *testing.T, limit time.Duration, command []string) outcome {
	t.Helper()
	return w.start(t, limit, command).wait(t)
}

// killFamily kills a process group, and its leader's descendants that have left it, as daemons do.
func killFamily(leader int) error {
	for _, pid := range descendants(leader) {
		syscall.Kill(pid, syscall.SIGKILL)
	}
	return syscall.Kill(-leader, syscall.SIGKILL)
}

// threadStates gives each thread's name, state and system call, and where it waits in the kernel.
func threadStates(leader int) (states string) {
	for _, pid := range append([]int{leader}, descendants(leader)...) {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
		for _, thread := range threads {
			for _, name := range []string{"stat", "wchan", "syscall"} {
				text, _ := os.ReadFile(filepath.Join(thread, name))
				states += fmt.Sprintf("%.40s | ", bytes.TrimSpace(text))
			}
			states += "\n"
		}
	}
	return states
}

func descendants(ancestor int) []int {
	children := map[int][]int{}
	files, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, file := range files {
		stat, err := os.ReadFile(file)
		if err != nil {
			continue // it has ended
		}
		pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(file)))
		var state string
		var parent int
		fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent)
		children[parent] = append(children[parent], pid)
	}
	found := children[ancestor]
	for i := 0; i < len(found); i++ {
		found = append(found, children[found[i]]...)
	}
	return found
}

// words makes a command that runs with no shell, so that the program is heaptape's own child.
func words(line string) []string {
	return strings.Fields(line)
}

// shell makes a command of a script, which stops at its first failure.
func shell(script string) []string {
	return []string{"bash", "-euo", "pipefail", "-c", script}
}
