package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/atstart"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/testkit"
	"golang.org/x/sys/unix"
)

// These tests are about whether whoever starts heaptape can tell it from the program.

// startListener records listener.c in a process group of its own, and returns the program's pid.
func startListener(t *testing.T, extra ...*os.File) (s *server, pid int) {
	s = &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst"), extra: extra}
	s.start(heaptape, "record", "-o", s.path, testkit.Compile(t, "listener.c"))
	fmt.Fscanln(s.out, &pid)
	return s, pid
}

func TestEverySignalArrivesOnce(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "kill")
	s, _ := startListener(t)
	pid := s.command.Process.Pid
	for number := syscall.Signal(1); number <= 64; number++ {
		if number == syscall.SIGKILL || number == syscall.SIGSTOP || number == 32 || number == 33 { // glibc lets no program have the last two
			continue
		}
		for _, target := range []int{pid, -pid} {
			syscall.Kill(target, number)
			s.expect(fmt.Sprintf("%d 0\n", number))
			// heaptape passes signals on in turn, so any second copy would come before this one.
			testkit.Run(t, "kill", "--queue", "42", "-s", "64", strconv.Itoa(pid))
			s.expect("64 42\n")
		}
	}
	s.stop()
}

// awaitStop waits for heaptape to stop, as a shell does, and returns the signal.
func (s *server) awaitStop() syscall.Signal {
	var status syscall.WaitStatus
	syscall.Wait4(s.command.Process.Pid, &status, syscall.WUNTRACED, nil)
	return status.StopSignal()
}

func TestHeaptapeStopsWithTheProgram(t *testing.T) {
	t.Parallel()
	s, program := startListener(t)
	for _, target := range []int{-s.command.Process.Pid, s.command.Process.Pid, program} {
		fmt.Fprintln(s.in, "stop")
		testkit.Equal(t, "stopped by", s.awaitStop(), syscall.SIGSTOP)
		syscall.Kill(target, syscall.SIGCONT)
		s.expect("18 0\n")
		for procfs.State(s.command.Process.Pid) == "T" {
			time.Sleep(time.Millisecond)
		}
	}

	// A child that goes on working needs the recorder all the same.
	fmt.Fprint(s.in, "work\nstop\n")
	s.awaitStop()
	s.expect("worked\n")
	syscall.Kill(program, syscall.SIGCONT)
	whole := s.stop()
	testkit.Equal(t, "markers, warnings", []any{len(markers(whole)), whole.Warnings}, []any{500000, []string{}})
}

func openTerminal(t *testing.T) (master, terminal *os.File) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		testkit.Missing(t, "a pseudo-terminal")
	}
	unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0)
	number, _ := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	terminal, _ = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	t.Cleanup(func() { master.Close(); terminal.Close() })
	return master, terminal
}

func TestJobControlInAShell(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "bash")
	master, terminal := openTerminal(t)
	shell := prepare(t, "env", "--default-signal", "HISTFILE=", "LC_ALL=C", "bash", "--norc", "-i")
	shell.Stdin, shell.Stdout, shell.Stderr = terminal, terminal, terminal
	shell.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	shell.Start()
	defer shell.Wait()
	defer shell.Process.Signal(syscall.SIGHUP)
	terminal.Close() // so that reading fails once the shell's time is up
	exchange := func(typed, want string) {
		t.Helper()
		master.WriteString(typed)
		for seen, one := "", make([]byte, 1); !strings.HasSuffix(seen, want); seen += string(one) {
			if _, err := master.Read(one); err != nil {
				t.Fatalf("after %q, no %q in %q", typed, want, seen)
			}
		}
	}
	script := write(t, "script", "#!/bin/sh\necho 1st; read x; echo 2nd; kill -TSTP $$; echo 3rd; read x; exit 5\n")
	for _, command := range []string{script, heaptape + " record " + script} { // the first shows what to expect
		exchange("set -b; "+command+"\n", "1st")
		exchange("\x1a", "Stopped")
		exchange("echo going on$?; fg\n", "going on148")
		exchange("\n", "2nd")
		exchange("", "Stopped") // by itself, as a full-screen program does
		exchange("bg\n", "3rd")
		exchange("", "Stopped") // for reading in the background
		exchange("echo last$?; fg; echo status $?\n", "last0")
		exchange("\n", "status 5")
	}
}

func TestPipesEndWhenTheProgramClosesThem(t *testing.T) {
	t.Parallel()
	third, writer, _ := os.Pipe()
	defer third.Close()
	s, _ := startListener(t, writer)
	writer.Close()
	fmt.Fprintln(s.in, "close")
	third.SetReadDeadline(time.Now().Add(time.Minute))
	_, thirdErr := io.ReadAll(third)
	_, outErr := io.ReadAll(s.out)
	testkit.Equal(t, "errors, and heaptape runs", []any{thirdErr, outErr, procfs.Running(s.command.Process.Pid)}, []any{nil, nil, true})
	s.stop()
}

func TestStatusOutlivesAClosedStandardError(t *testing.T) {
	t.Parallel()
	reader, writer, _ := os.Pipe()
	reader.Close()
	defer writer.Close()
	command := prepare(t, heaptape, "record", "sh", "-c", "exit 3")
	command.Stderr = writer
	command.Run()
	testkit.Equal(t, "status", statusOf(command), 3)
}

func TestWhatWasInheritedIsHandedOn(t *testing.T) {
	t.Parallel()
	before := []string{"env", "--default-signal", "--ignore-signal=HUP,INT,TSTP", "--block-signal=USR2,RTMAX"}
	if atstart.Inherited.Known {
		before = []string{"env", "--default-signal", "--ignore-signal=HUP,QUIT,PIPE,USR1,TTOU,RTMIN", "--block-signal=INT,TERM,USR2,CHLD", "sh", "-c", `exec "$@" <&-`, "-"}
	}
	probe := []string{"sh", "-c", `test -e /proc/self/fd/0; echo $?; exec grep -E '^Sig(Ign|Blk)' /proc/self/status`}
	alone := run(t, append(before, probe...)...).stdout
	for _, flag := range []string{"--keep-pid=false", "--keep-pid"} {
		testkit.Equal(t, flag, run(t, append(append(before, heaptape, "record", flag), probe...)...).stdout, alone)
	}
}

// asService runs heaptape as a service manager does, with its pid in the environment. It returns
// when the recorder has closed standard error.
func asService(t *testing.T, directory string, words ...string) outcome {
	return run(t, append([]string{"sh", "-c", `WATCHDOG_PID=$$ exec "$@"`, "-", heaptape, "record", "--keep-pid", "-o", directory}, words...)...)
}

func TestKeepPID(t *testing.T) {
	t.Parallel()
	directory, service := t.TempDir(), testkit.Compile(t, "service.c")
	for _, words := range [][]string{{service, "notify"}, {service, "forking", testkit.Compile(t, "markers.c")}} {
		o := asService(t, directory, words...)
		testkit.Equal(t, "output and status", []any{o.stdout, o.status}, []any{"own pid: 1, childless: 1\n", 6})
	}
	traces, _ := filepath.Glob(directory + "/service.*")
	found := map[int]bool{}
	for _, path := range traces { // a restart leaves the earlier trace alone
		whole := testkit.Read(t, path)
		found[len(markers(whole))] = true
		testkit.Equal(t, "complete, warnings", []any{whole.Complete, whole.Warnings}, []any{true, []string{}})
		if first := whole.Processes[0]; first.Ending != trace.Unknown { // older kernels tell only the parent
			testkit.Equal(t, "ending", []any{first.Ending, first.Status}, []any{trace.Exited, 6})
		}
	}
	testkit.Equal(t, "markers in each trace", found, map[int]bool{2: true, 5: true})

	failed := asService(t, "/dev/full", service, "notify")
	testkit.Equal(t, "a trace that cannot be written", []any{failed.stdout, failed.status}, []any{"", 2})
	testkit.Contains(t, failed.stderr, "no space left")
}

func TestKeepPIDCanBeSwitchedByThatPID(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--keep-pid", "--paused")
	s.ask(1)
	succeed(t, "resume", fmt.Sprint(s.command.Process.Pid))
	s.ask(20)
	s.command.Process.Signal(syscall.SIGTERM)
	s.command.Wait()
	whole := s.await(isComplete)
	testkit.Equal(t, "markers, pid", []any{len(markers(whole)), whole.Processes[0].PID}, []any{20, s.command.Process.Pid})
}
