package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

// heaptape is this test binary under that name, which makes it run main.
var heaptape string

func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "heaptape" {
		main()
	}
	directory, _ := os.MkdirTemp("", "heaptape-test")
	self, _ := os.Executable()
	heaptape = filepath.Join(directory, "heaptape")
	os.Symlink(self, heaptape)
	code := m.Run()
	os.RemoveAll(directory)
	os.Exit(code)
}

type outcome struct {
	stdout, stderr string
	status         int // minus the signal, if one killed it
}

func prepare(t *testing.T, words ...string) *exec.Cmd {
	limit, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	command := exec.CommandContext(limit, words[0], words[1:]...)
	command.Dir, command.WaitDelay = t.TempDir(), 10*time.Second
	return command
}

func statusOf(command *exec.Cmd) int {
	if status := command.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		return -int(status.Signal())
	}
	return command.ProcessState.ExitCode()
}

func finish(t *testing.T, command *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), statusOf(command)}
}

func run(t *testing.T, words ...string) outcome {
	t.Helper()
	return finish(t, prepare(t, words...))
}

// succeed runs heaptape, and returns its standard output.
func succeed(t *testing.T, arguments ...string) string {
	t.Helper()
	o := run(t, append([]string{heaptape}, arguments...)...)
	if o.status != 0 {
		t.Fatalf("heaptape %s: status %d\n%s%s", strings.Join(arguments, " "), o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

func decode[T any](t *testing.T, arguments ...string) (result T) {
	t.Helper()
	if err := json.Unmarshal([]byte(succeed(t, append(arguments, "--format", "json")...)), &result); err != nil {
		t.Fatal(err)
	}
	return result
}

func reportOn(t *testing.T, path string, flags ...string) report.Report {
	t.Helper()
	return decode[report.Report](t, append([]string{"report", path}, flags...)...)
}

type recording struct {
	outcome
	testkit.Trace
	path string
}

// record runs a command under heaptape. Leading NAME=VALUE words are heaptape's environment, and
// leading flags are record's.
func record(t *testing.T, words ...string) recording {
	t.Helper()
	path := filepath.Join(t.TempDir(), "x.tape.zst")
	start := slices.IndexFunc(words, func(word string) bool { return word[0] == '-' || !strings.Contains(word, "=") })
	o := run(t, slices.Concat([]string{"env"}, words[:start], []string{heaptape, "record", "-o", path}, words[start:])...)
	return recording{o, testkit.Read(t, path), path}
}

// marker is the size in testdata/programs/marker.h.
const marker = 777

func markers(whole testkit.Trace) (found []trace.Event) {
	for _, e := range whole.Events {
		if e.Kind <= trace.Realloc && (e.Size == marker || e.Size == 64*marker) {
			found = append(found, e)
		}
	}
	return found
}

// functions names a stack from the trace's own symbols, from the innermost.
func functions(catalog *trace.Catalog, id trace.StackID) (names []string) {
	for ; id != 0; id = catalog.Stack(id).Caller {
		at, name := catalog.Location(catalog.Stack(id).Location), "?"
		for _, symbol := range catalog.Symbols {
			if symbol.Module == at.Module && at.Address-symbol.Start < symbol.Size {
				name = symbol.Name
			}
		}
		names = append(names, name)
	}
	return names
}

func write(t *testing.T, name, contents string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(contents), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
