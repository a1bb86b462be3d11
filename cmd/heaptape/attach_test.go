package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/testkit"
	"golang.org/x/sys/unix"
)

// A target is a process that the test has started, and that says "ready".
type target struct {
	*server
	pid    int
	stderr bytes.Buffer
}

func startTarget(t *testing.T, words ...string) *target {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("attach is for x86-64")
	}
	g := &target{server: &server{t: t, command: prepare(t, append([]string{"env"}, words...)...)}}
	g.command.Stderr, g.command.SysProcAttr = &g.stderr, &syscall.SysProcAttr{Setpgid: true}
	g.in, _ = g.command.StdinPipe()
	out, _ := g.command.StdoutPipe()
	g.out = bufio.NewReader(out)
	if err := g.command.Start(); err != nil {
		t.Fatal(err)
	}
	g.pid = g.command.Process.Pid
	t.Cleanup(func() { syscall.Kill(-g.command.Process.Pid, syscall.SIGKILL); g.command.Wait() })
	g.expect("ready\n")
	return g
}

func (g *target) order(commands string) {
	g.t.Helper()
	for _, command := range commands {
		fmt.Fprintf(g.in, "%c", command)
		g.expect("done\n")
	}
}

func (g *target) isUnharmed() {
	g.t.Helper()
	if !procfs.Running(g.pid) {
		g.t.Fatalf("the process has ended: %v: %s", g.command.Wait(), &g.stderr)
	}
}

// attached is a run of `heaptape attach` that has got as far as recording.
type attached struct {
	t       *testing.T
	command *exec.Cmd
	path    string
	said    string
	stderr  *bufio.Reader
}

func (g *target) attach(flags ...string) *attached {
	g.t.Helper()
	a := &attached{t: g.t, path: filepath.Join(g.t.TempDir(), "x.tape.zst")}
	a.command = prepare(g.t, slices.Concat([]string{heaptape, "attach", "-o", a.path, fmt.Sprint(g.pid)}, flags)...)
	pipe, _ := a.command.StderrPipe()
	a.stderr = bufio.NewReader(pipe)
	a.command.Start()
	for !strings.Contains(a.said, "attached to") {
		line, err := a.stderr.ReadString('\n')
		if a.said += line; err != nil {
			g.isUnharmed()
			g.t.Fatal(a.said)
		}
	}
	return a
}

func (a *attached) wait() testkit.Trace {
	a.t.Helper()
	rest, _ := io.ReadAll(a.stderr)
	a.said += string(rest)
	if err := a.command.Wait(); err != nil || strings.Contains(a.said, "keeps the hooks") {
		a.t.Fatal(err, a.said)
	}
	faultless(a.t, a.path)
	return testkit.Read(a.t, a.path)
}

func (a *attached) stop() testkit.Trace {
	a.t.Helper()
	a.command.Process.Signal(syscall.SIGINT)
	return a.wait()
}

// hooked counts the words of a process's files, as they are mapped, that point into the shim.
func (g *target) hooked() (count int) {
	regions := procfs.Regions(g.pid)
	memory, _ := os.Open(procfs.Path(g.pid, "mem"))
	defer memory.Close()
	shim := regions[slices.IndexFunc(regions, func(r procfs.Region) bool { return strings.Contains(r.Path, "heaptape-attached") })]
	for _, r := range regions {
		if r.Inode != 0 && !r.Executable && !strings.HasPrefix(r.Path, "/memfd:") {
			words := make([]uint64, r.Size()/8)
			binary.Read(io.NewSectionReader(memory, int64(r.Start), int64(r.Size())), binary.NativeEndian, words)
			count += len(slices.DeleteFunc(words, func(word uint64) bool { return word-shim.Start >= shim.Size() }))
		}
	}
	return count
}

func plugin(t *testing.T) string { return "PLUGIN=" + library(t, "plugin.c") }

func TestAttachSeesEveryCallHoweverTheProgramIsLinked(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"-Wl,-z,lazy", "-Wl,-z,relro,-z,now", "-fno-plt -Wl,-z,now", "-no-pie -fno-pie", "-no-pie -fno-plt -Wl,-z,norelro", "-ljemalloc"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			if flags == "-ljemalloc" {
				testkit.Library(t, "libjemalloc.so")
			}
			g := startTarget(t, plugin(t), testkit.Compile(t, "attachee.c", strings.Fields(flags)...))
			for round := range 2 { // the first finds malloc unbound
				a := g.attach()
				testkit.Equal(t, "it is hooked", g.hooked() > 0, true)
				g.order("mppf")
				whole := a.stop()
				testkit.Equal(t, fmt.Sprint("round ", round), []any{len(markers(whole)), len(whole.Processes), whole.Complete, whole.Warnings},
					[]any{100 + 3 + 3 + 100, 2, true, "[]"})
				testkit.Equal(t, "the first event", whole.Events[slices.IndexFunc(whole.Events, func(e trace.Event) bool { return e.Kind != trace.RSS })].Kind, trace.Gap)
				testkit.Contains(t, fmt.Sprint(functions(whole.Catalog, markers(whole)[101].Stack)), "plugin_work enter", "_start]")
				testkit.Equal(t, "hooks left", g.hooked(), 0)
				g.order("mp")
			}
		})
	}
}

func TestAttachedThreadsComeAndGo(t *testing.T) {
	t.Parallel()
	g := startTarget(t, testkit.Compile(t, "attachee.c"))
	a := g.attach()
	g.order("t") // more than there are rings
	whole := a.stop()
	testkit.Equal(t, "markers, threads, complete", []any{len(markers(whole)), len(whole.Threads), whole.Complete}, []any{5000, 5001, true})
}

// A child that is forked between two steps of attaching has only some of the hooks.
func TestAForkIsRecordedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	g := startTarget(t, testkit.Compile(t, "attachee.c"), "breed")
	for range 3 {
		whole := g.attach("--duration=200ms").wait() // which demands that check finds no fault
		testkit.Equal(t, "later forks are recorded", len(whole.Processes) > 1, true)
	}
}

func TestAForkThatIsBeingRecordedIsRefused(t *testing.T) {
	t.Parallel()
	g := startTarget(t, testkit.Compile(t, "attachee.c"))
	a := g.attach()
	g.order("hm")
	child := fmt.Sprint(procfs.Children(g.pid)[0])
	testkit.Contains(t, run(t, heaptape, "attach", "--duration=1ms", child).stderr, "another heaptape is recording it")
	g.order("m")
	testkit.Equal(t, "markers", len(markers(a.stop())), 200)
}

func TestAttachEndsWithItsTimeOrItsProgram(t *testing.T) {
	t.Parallel()
	g := startTarget(t, testkit.Compile(t, "attachee.c"))
	testkit.Equal(t, "after --duration", g.attach("--duration=50ms").wait().Warnings, "[]")

	a := g.attach("--paused")
	testkit.Contains(t, run(t, heaptape, "attach", fmt.Sprint(g.pid)).stderr, "another heaptape")
	g.order("m")
	succeed(t, "resume", fmt.Sprint(g.pid))
	g.order("m")
	fmt.Fprint(g.in, "x")
	whole := a.wait()
	testkit.Equal(t, "after an exec", []any{len(markers(whole)), whole.Processes[0].Ending}, []any{100, trace.Replaced})

	g.expect("ready\n")
	a = g.attach()
	g.order("m")
	g.in.Close()
	testkit.Equal(t, "after an exit", len(markers(a.wait())), 100)
}

func TestABorrowedThreadNoticesNothing(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "attachee.c")
	for _, activities := range []string{"registers", "epoll", "sigwait", "receive", "nap", "churn", "load churn spawn"} {
		t.Run(activities, func(t *testing.T) {
			g := startTarget(t, append([]string{plugin(t), program}, strings.Fields(activities)...)...)
			for range 3 {
				g.attach("--duration=10ms").wait()
			}
			time.Sleep(20 * time.Millisecond)
			g.isUnharmed()
		})
	}
}

// Each round kills heaptape at some point of attaching, recording or detaching.
func TestTheProcessOutlivesHeaptapesDeath(t *testing.T) {
	t.Parallel()
	testkit.Slow(t)
	program, random := testkit.Compile(t, "attachee.c"), rand.New(rand.NewPCG(1, 2))
	for _, activities := range []string{"registers", "churn", "obey load churn"} {
		g := startTarget(t, append([]string{plugin(t), program}, strings.Fields(activities)...)...)
		for range 40 {
			command := prepare(t, heaptape, "attach", "--duration=1ms", fmt.Sprint(g.pid))
			command.Start()
			isTraced := func(tid int) bool { return procfs.Status(tid).Text("TracerPid") != "0" }
			for sightings := 1 + random.IntN(20); sightings > 0 && procfs.Running(command.Process.Pid); {
				if slices.ContainsFunc(procfs.Threads(g.pid), isTraced) {
					sightings--
				}
			}
			command.Process.Kill()
			command.Wait()
			g.isUnharmed()
		}
		g.attach("--duration=10ms").wait()
		g.isUnharmed()
	}
}

func TestAttachAcrossNamespacesAndUsers(t *testing.T) {
	t.Parallel()
	needRoot(t)
	// It sees none of our files but its own program, and nothing in /proc.
	script := `mount -t tmpfs none /mnt; cp "$0" /mnt/app; mount -t tmpfs none /tmp; mount -t tmpfs none /root; mount -t tmpfs none /proc
		exec setpriv --reuid=65534 --regid=65534 --clear-groups /mnt/app`
	g := startTarget(t, "unshare", "--pid", "--mount", "--fork", "sh", "-ec", script, testkit.Compile(t, "attachee.c"))
	g.pid = procfs.Children(g.pid)[0]
	a := g.attach()
	g.order("mft")
	whole := a.stop()
	testkit.Equal(t, "markers, pid, warnings", []any{len(markers(whole)), whole.Processes[0].PID, whole.Warnings}, []any{5200, g.pid, "[]"})
	testkit.Contains(t, fmt.Sprint(functions(whole.Catalog, markers(whole)[0].Stack)), "obey")
}

func TestEachRefusalNamesItsRemedy(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "attachee.c")
	refused := func(g *target, said ...string) {
		t.Helper()
		path := filepath.Join(t.TempDir(), "x.tape.zst")
		o := run(t, heaptape, "attach", "--duration=1ms", "-o", path, fmt.Sprint(g.pid))
		_, err := os.Stat(path)
		testkit.Equal(t, "the status, and no trace", []any{o.status, os.IsNotExist(err)}, []any{2, true})
		testkit.Contains(t, o.stderr, said...)
		g.isUnharmed()
	}
	refused(startTarget(t, testkit.Compile(t, "attachee.c", "-static")), "statically linked", "link it dynamically")
	refused(startTarget(t, heaptape, "record", "--keep-pid", program), "heaptape resume")
	refused(startTarget(t, "FILTER=kill", program), "might kill it", "--trust-seccomp")
	refused(startTarget(t, program, "stuck"), "no safe moment", "full pipe")

	g := startTarget(t, program)
	syscall.Kill(g.pid, syscall.SIGSTOP)
	for procfs.State(g.pid) != "T" {
		time.Sleep(time.Millisecond)
	}
	refused(g, "kill -CONT")

	g = startTarget(t, program)
	runtime.LockOSThread() // the thread ends with the test, and so stops tracing
	if err := unix.PtraceSeize(g.pid); err != nil {
		t.Fatal(err)
	}
	refused(g, "a debugger or tracer has it", "detach that first")

	testkit.Contains(t, run(t, heaptape, "attach", "nginx").stderr, "is no pid")
	startTarget(t, "FILTER=other", program).attach("--trust-seccomp", "--duration=1ms").wait()
	if os.Getuid() == 0 && procfs.Status(os.Getpid()).Text("Seccomp") == "0" { // so that we can read filters
		startTarget(t, "FILTER=other", program).attach("--duration=1ms").wait()
		refused(startTarget(t, "FILTER=refuse", program), "allow memfd_create")
	}
}
