package main

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// These tests are about the ways in which processes and threads begin and end.

func processOf(whole testkit.Trace, e trace.Event) *trace.Process {
	return whole.Process(whole.Thread(e.Thread).Process)
}

func TestNoSlotLeaks(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	const lives = 4200 // more than there are slots
	program := testkit.Compile(t, "many_lives.c")
	for how, ending := range map[string]trace.Ending{"clone": trace.Exited, "unreaped": trace.Unknown, "exec": trace.Replaced} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			r := record(t, program, how, "4200")
			exact(t, r, lives)
			for _, e := range markers(r.Trace) {
				p := processOf(r.Trace, e)
				if isFirst := r.Thread(e.Thread).TID == p.PID; p.Ending != ending || isFirst == (how == "exec") {
					t.Fatalf("process %+v, thread %+v", p, r.Thread(e.Thread))
				}
			}
			ended := slices.DeleteFunc(r.Events, func(e trace.Event) bool { return e.Kind != trace.ThreadEnd })
			testkit.Equal(t, "threads that ended", len(ended), len(r.Threads))
		})
	}
}

func TestEveryWayToRunAProgram(t *testing.T) {
	t.Parallel()
	pidfd := library(t, "launcher.c", "-DPIDFD_LIBRARY", "-Wl,--version-script="+write(t, "versions", "GLIBC_2.39 { pidfd_*; };"))
	launcher := testkit.Compile(t, "launcher.c", "-Wl,--no-as-needed", pidfd)
	dynamic, static := testkit.Compile(t, "markers.c"), testkit.Compile(t, "markers.c", "-static")
	for _, how := range strings.Fields("execve execvp relative fexecve execveat raw-execve raw-execveat thread posix_spawn old-posix_spawn pidfd_spawn system") {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			want := 3
			if how == "thread" {
				want++
			}
			r := harmless(t, want, launcher, how, dynamic)
			testkit.Equal(t, "output", r.stdout, "error 0, status 0\n")
			testkit.Equal(t, "ending", r.Processes[len(r.Processes)-1].Ending, trace.Exited)
			unharmed(t, static+" was not recorded: it is statically linked", launcher, how, static)
		})
	}
}

func TestSpawningIsLibcsOwn(t *testing.T) {
	t.Parallel()
	launcher, script := testkit.Compile(t, "launcher.c"), write(t, "script", "exit 1\n")
	harmless(t, 0, launcher, "has-pidfd_spawn", "-")
	testkit.Equal(t, "a script with no #!", harmless(t, 0, launcher, "posix_spawn", script).stdout, "error 8, status 0\n")
	if runtime.GOARCH == "amd64" {
		testkit.Equal(t, "the same, by the old version", harmless(t, 0, launcher, "old-posix_spawn", script).stdout, "error 0, status 0x100\n")
	}
}

// needRoot is for tests that make namespaces or change user.
func needRoot(t *testing.T) {
	t.Helper()
	testkit.Need(t, "unshare", "setpriv")
	if os.Getuid() != 0 || run(t, "unshare", "--pid", "--fork", "--mount-proc", "true").status != 0 {
		testkit.Missing(t, "root, and namespaces")
	}
}

func TestPIDNamespaces(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	needRoot(t)
	program := testkit.Compile(t, "namespaced.c")
	for name, words := range map[string][]string{
		"fork":              {program, "fork"},
		"clone, own /proc":  {program, "clone"},
		"exec":              {"unshare", "--pid", "--fork", program, "plain"},
		"heaptape's is new": {program, "plain"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst")}
			words = append([]string{heaptape, "record", "-o", s.path}, words...)
			if name == "heaptape's is new" {
				words = append([]string{"unshare", "--pid", "--fork"}, words...)
			}
			s.start(words...)
			isLarge := func(e trace.Event) bool { return e.Kind == trace.RSS && e.Size > 50e6 }
			s.await(func(whole testkit.Trace) bool {
				return slices.ContainsFunc(whole.Events, isLarge) && whole.Thread(markers(whole)[0].Thread).Name == "holder"
			})
			whole := s.stop()
			worker := processOf(whole, markers(whole)[0])
			testkit.Equal(t, "ending, status, warnings", []any{worker.Ending, worker.Status, whole.Warnings}, []any{trace.Exited, 3, []string{}})
			for _, e := range whole.Events {
				if isLarge(e) && processOf(whole, e) != worker || worker.PID <= 2 {
					t.Fatalf("%+v has the RSS of %+v", processOf(whole, e), worker)
				}
			}
		})
	}
}

func TestUnreachableChildrenRunAsAlone(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	needRoot(t)
	private := "XDG_CACHE_HOME=" + t.TempDir() // only its owner may enter that
	unharmed(t, "as another user", private, "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "id", "-u")
	unharmed(t, "as another user", private, testkit.Compile(t, "launcher.c"), "system-as-nobody", "id -u")
	unharmed(t, "another user namespace", "unshare", "--user", "--map-root-user", "id", "-u")
	unharmed(t, "belongs to another pid namespace", "unshare", "--pid", "--fork", "--mount-proc", "id", "-u")
	unharmed(t, "under another root or mounts", private, "unshare", "--mount", "sh", "-c", `mount -t tmpfs none "$XDG_CACHE_HOME" && exec id -u`)
}

func TestSeccompFilters(t *testing.T) {
	t.Parallel()
	program, child := testkit.Compile(t, "filtered.c"), testkit.Compile(t, "markers.c")
	times := map[int64]bool{}
	for _, e := range markers(harmless(t, 200, program, "probe").Trace) {
		times[e.Time] = true
	}
	testkit.Equal(t, "distinct times after a probe", len(times), 200)
	harmless(t, 200, program, "fatal")
	harmless(t, 3, program, "lenient", child)
	testkit.Equal(t, "status", unharmed(t, "under a seccomp filter", program, "fatal", child).status, 0)
}
