package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"golang.org/x/sys/unix"
)

// A server is server.c, being recorded.
type server struct {
	t       *testing.T
	command *exec.Cmd
	path    string
	in      io.WriteCloser
	out     *bufio.Reader
	extra   []*os.File // descriptors from 3
}

func startServer(t *testing.T, flags ...string) *server {
	s := &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst")}
	s.start(slices.Concat([]string{heaptape, "record", "-o", s.path}, flags, []string{testkit.Compile(t, "server.c")})...)
	s.expect("ready\n")
	return s
}

// start runs a command in a process group of its own.
func (s *server) start(words ...string) {
	s.command = prepare(s.t, words...)
	s.command.ExtraFiles, s.command.SysProcAttr = s.extra, &syscall.SysProcAttr{Setpgid: true}
	s.in, _ = s.command.StdinPipe()
	out, _ := s.command.StdoutPipe()
	s.out = bufio.NewReader(out)
	if err := s.command.Start(); err != nil {
		s.t.Fatal(err)
	}
}

func (s *server) expect(want string) {
	s.t.Helper()
	if got, err := s.out.ReadString('\n'); got != want {
		s.t.Fatalf("the server said %q (%v), not %q", got, err, want)
	}
}

func (s *server) ask(markers int) {
	s.t.Helper()
	fmt.Fprintln(s.in, markers)
	s.expect("done\n")
}

// await reads the trace as it grows, until it satisfies the condition.
func (s *server) await(condition func(testkit.Trace) bool) testkit.Trace {
	s.t.Helper()
	for range 600 {
		data, _ := os.ReadFile(s.path) // it may not be there yet
		if whole, err := testkit.Decode(data); err == nil && condition(whole) {
			return whole
		}
		time.Sleep(50 * time.Millisecond)
	}
	s.t.Fatal("the trace never got there")
	return testkit.Trace{}
}

func (s *server) stop() testkit.Trace {
	s.t.Helper()
	s.in.Close()
	if err := s.command.Wait(); err != nil {
		s.t.Fatal(err)
	}
	faultless(s.t, s.path)
	return testkit.Read(s.t, s.path)
}

func isComplete(whole testkit.Trace) bool { return whole.Complete }

func TestPauseAndResume(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--paused")
	s.ask(1)
	succeed(t, "resume", s.path)
	s.ask(20)
	succeed(t, "pause", fmt.Sprint(s.command.Process.Pid))
	s.ask(300)
	program := s.await(func(whole testkit.Trace) bool { return len(whole.Processes) > 0 }).Processes[0].PID
	succeed(t, "resume", fmt.Sprint(program))
	s.ask(4000)
	testkit.Equal(t, "markers", len(markers(s.stop())), 4020)
	r := reportOn(t, s.path)
	testkit.Equal(t, "unseen, leaked", []uint64{r.Summary.UnseenBlocks, r.Summary.LeakedBytes}, []int{2, 64})
}

func TestSwitchingUnderLoadGivesNoFalseFault(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "x.tape.zst")
	command := prepare(t, heaptape, "record", "-o", path, "sh", "-c", `echo; for i in 1 2 3 4 5 6; do "$0"; done`, testkit.Compile(t, "handover.c"))
	started, _ := command.StdoutPipe()
	command.Start()
	started.Read(make([]byte, 1))
	actions, switches := []func(string) error{capture.Pause, capture.Resume}, 0
	for actions[switches%2](fmt.Sprint(command.Process.Pid)) == nil {
		switches++
	}
	if err := command.Wait(); err != nil {
		t.Fatal(err)
	}
	if !slices.ContainsFunc(testkit.Read(t, path).Events, func(e trace.Event) bool { return e.Kind == trace.Gap }) || switches < 2 {
		t.Errorf("%d switches left no gap", switches)
	}
	faultless(t, path)
}

func TestDelayAndDuration(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--delay", "1s", "--duration", "500ms")
	for !testkit.Read(t, s.path).Complete {
		s.ask(1)
		time.Sleep(10 * time.Millisecond)
	}
	s.ask(100000)
	whole := s.stop()
	found := markers(whole)
	if len(found) == 0 || len(found) > 10000 || found[0].Time < 1e6 || !slices.ContainsFunc(whole.Events, func(e trace.Event) bool { return e.Kind == trace.Gap }) {
		t.Errorf("%d markers in the window", len(found))
	}
	testkit.Contains(t, strings.Join(whole.Warnings, " "), "its 500ms were up")
}

func TestMaxSize(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--max-size", "200KiB")
	s.ask(500000)
	s.await(isComplete)
	s.ask(500000)
	testkit.Contains(t, strings.Join(s.stop().Warnings, " "), "size limit")
	if size := len(contents(t, s.path)); size > 200<<10 || size < 150<<10 {
		t.Errorf("the trace has %d bytes", size)
	}
}

func TestProgramOutlivesItsRecorder(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.ask(1000)
	s.await(func(whole testkit.Trace) bool { return len(markers(whole)) == 1000 })
	live := reportOn(t, s.path)
	testkit.Contains(t, strings.Join(live.Warnings, " "), "still being written")
	testkit.Equal(t, "a live trace", []any{live.Summary.Complete, live.Sites.Count[0].Function}, []any{false, "main"})

	s.command.Process.Kill()
	s.ask(1000000)
	s.in.Close()
	s.command.Wait()
	testkit.Equal(t, "markers", len(markers(testkit.Read(t, s.path))), 1000)
}

func TestProgramOutlivesAStalledRecorder(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	s := startServer(t)
	s.command.Process.Signal(syscall.SIGSTOP)
	s.ask(100000)
	s.command.Process.Signal(syscall.SIGCONT)
	whole := s.stop()
	testkit.Contains(t, strings.Join(whole.Warnings, " "), "the recorder stalled")
	testkit.Equal(t, "complete", whole.Complete, false)
}

func TestProgramOutlivesAFullDisk(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	s := startServer(t)
	s.ask(1000)
	s.await(func(whole testkit.Trace) bool { return len(markers(whole)) == 1000 })
	unix.Prlimit(s.command.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 20000, Max: 20000}, nil)
	s.ask(2000000)
	whole := s.stop()
	testkit.Equal(t, "markers, complete", []any{len(markers(whole)), whole.Complete}, []any{1000, false})
}

func TestSignalsReachTheProgram(t *testing.T) {
	t.Parallel()
	for _, number := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1} {
		command := prepare(t, "env", "--default-signal", heaptape, "record", "sh", "-c", fmt.Sprintf("trap 'exit 42' %d; echo; while :; do sleep 0.05; done", number))
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		started, _ := command.StdoutPipe()
		command.Start()
		started.Read(make([]byte, 1))
		command.Process.Signal(number)
		command.Wait()
		testkit.Equal(t, number.String(), statusOf(command), 42)
	}
	ignored := run(t, "env", "--ignore-signal=HUP", heaptape, "record", "sh", "-c", "kill -HUP $$; echo immune")
	testkit.Equal(t, "under nohup", ignored.stdout, "immune\n")
}

func TestControlCArrivesOnce(t *testing.T) {
	t.Parallel()
	master, terminal := openTerminal(t)
	testkit.Need(t, "perl")
	command := prepare(t, "env", "--default-signal", heaptape, "record", "perl", "-e",
		`$SIG{INT} = sub { $n++ }; $| = 1; print "\n"; select undef, undef, undef, 0.02 until $n; select undef, undef, undef, 0.1 for 1..3; exit $n`)
	command.Stdin, command.SysProcAttr = terminal, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	started, _ := command.StdoutPipe()
	command.Start()
	started.Read(make([]byte, 1))
	master.WriteString("\x03")
	command.Wait()
	testkit.Equal(t, "interrupts", statusOf(command), 1)
}

func TestStackOptions(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "known.c")
	deepest := func(kind trace.Kind, flags ...string) (depth int) {
		r := record(t, append(flags, program)...)
		testkit.Equal(t, "allocs", reportOn(t, r.path).Summary.Allocs, 564)
		for _, e := range r.Events {
			if e.Kind == kind {
				depth = max(depth, len(functions(r.Catalog, e.Stack)))
			}
		}
		return depth
	}
	whole := deepest(trace.Malloc)
	testkit.Equal(t, "depths", []any{whole > 51, deepest(trace.Free), deepest(trace.Free, "--stacks=all"), deepest(trace.Malloc, "--max-depth=7"),
		deepest(trace.Malloc, "--stacks=off")}, []any{true, 1, whole, 7, 0})
}

func TestNothingIsLeftBehind(t *testing.T) {
	t.Parallel()
	temporary := t.TempDir()
	o := run(t, "env", "TMPDIR="+temporary, heaptape, "run", "sh", "-c", `stat -Lc %a "${HEAPTAPE_RINGS#*:}"; readlink "${HEAPTAPE_RINGS#*:}"`)
	testkit.Equal(t, "the shared memory", o.stdout, "600\n/memfd:heaptape-rings (deleted)\n")
	left, _ := os.ReadDir(temporary)
	testkit.Equal(t, "temporary files", left, "[]")
}
