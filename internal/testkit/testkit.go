// Package testkit holds what the tests of several packages share.
package testkit

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/cbuild"
)

// Many distributions name a debuginfod server for everyone, and tests must not ask it. A test binary
// that is run as the command keeps the server that its test gives it.
func init() {
	if filepath.Base(os.Args[0]) != "heaptape" {
		os.Unsetenv("DEBUGINFOD_URLS")
	}
}

// Missing skips a test for want of something, or fails it when CI is "true".
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal("needs", what)
	}
	t.Skip("needs", what)
}

// Slow skips a test unless the build tag "slow" is given, as it is in CI.
func Slow(t testing.TB) {
	t.Helper()
	if Effort == 1 {
		t.Skip("slow; run with -tags slow")
	}
}

// Need demands programs on PATH.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Missing(t, program)
		}
	}
}

// Library demands a shared library, and returns its path.
func Library(t testing.TB, name string) string {
	t.Helper()
	for _, directory := range cbuild.LibraryDirectories() {
		if _, err := os.Stat(filepath.Join(directory, name)); err == nil {
			return filepath.Join(directory, name)
		}
	}
	Missing(t, name)
	return ""
}

// Path returns the absolute path of a file in the repository.
func Path(name string) string {
	_, here, _, _ := runtime.Caller(0)
	return filepath.Join(here, "../../..", name)
}

// Compile builds a file of testdata/programs with the usual compiler, and returns the result's path.
func Compile(t testing.TB, source string, flags ...string) string {
	t.Helper()
	if strings.HasSuffix(source, ".cc") {
		return CompileWith(t, "c++", source, append(flags, "-std=c++17", "-fsized-deallocation")...)
	}
	return CompileWith(t, "cc", source, flags...)
}

// CompileWith is like Compile, with a given compiler.
func CompileWith(t testing.TB, compiler, source string, flags ...string) string {
	t.Helper()
	Need(t, compiler)
	path := filepath.Join(t.TempDir(), strings.TrimSuffix(source, filepath.Ext(source)))
	Run(t, append([]string{compiler, "-O2", "-g", "-fno-builtin", "-pthread", "-o", path, Path("testdata/programs/" + source)}, append(flags, "-ldl")...)...)
	return path
}

// Run runs a command that must succeed, and returns its standard output.
func Run(t testing.TB, words ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	command := exec.Command(words[0], words[1:]...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(words, " "), err, &complaints)
	}
	return string(output)
}

// Text makes a whole trace in the text form from its lines.
func Text(lines string) *strings.Reader {
	return strings.NewReader("heaptape-text 1\n" + lines + "\nend\n")
}

// Encode makes a trace of one process with as many threads as the events use.
func Encode(t testing.TB, events []trace.Event) *bytes.Reader {
	t.Helper()
	catalog := &trace.Catalog{Origin: trace.Origin{Format: "heaptape"}, Processes: []trace.Process{{PID: 1}}}
	for i := range events {
		for events[i].Thread = max(events[i].Thread, 1); int(events[i].Thread) > len(catalog.Threads); {
			catalog.Threads = append(catalog.Threads, trace.Thread{Process: 1})
		}
	}
	var file bytes.Buffer
	writer := trace.NewWriter(&file, catalog)
	if err := writer.Write(events...); err != nil || writer.Close() != nil {
		t.Fatal("cannot write the trace:", err)
	}
	return bytes.NewReader(file.Bytes())
}

// A Trace is a whole trace in memory.
type Trace struct {
	*trace.Catalog
	Events   []trace.Event
	Complete bool
	Warnings []string
}

// Read reads a trace that must be sound.
func Read(t testing.TB, path string) Trace {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	whole, err := Decode(data)
	if err != nil {
		t.Fatal(err)
	}
	return whole
}

// Decode reads a trace as far as it goes.
func Decode(data []byte) (whole Trace, err error) {
	reader, err := trace.NewReader(bytes.NewReader(data))
	if err != nil {
		return whole, err
	}
	defer reader.Close()
	for reader.Scan() {
		whole.Events = append(whole.Events, reader.Events()...)
	}
	return Trace{reader.Catalog(), whole.Events, reader.Complete(), reader.Warnings()}, reader.Err()
}

// Equal fails the test unless two values print alike.
func Equal(t testing.TB, what string, got, want any) {
	t.Helper()
	if fmt.Sprintf("%+v", got) != fmt.Sprintf("%+v", want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// Contains fails the test unless a text holds all the parts. Line breaks and runs of spaces count
// as one space.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

// HugePagesAlways says whether the kernel backs any large mapping with huge pages, which makes
// resident sizes differ from what was touched.
func HugePagesAlways() bool {
	mode, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	return bytes.Contains(mode, []byte("[always]"))
}

// Panics fails the test unless the function panics, or faults, with a message that holds the text.
func Panics(t testing.TB, want string, f func()) {
	t.Helper()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { t.Helper(); Contains(t, fmt.Sprint(recover()), want) }()
	f()
}
