//go:build realworld

package realworld

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
)

// A recording is what the suites need to know of a trace.
type recording struct {
	calls    map[string]int // by the base name of the program that made them
	warnings []string
}

// verifyRecording reads the workplace's trace, which must be complete and pass `heaptape check`.
// An empty trace, which check must refuse, is for the caller to judge.
func (w *workplace) verifyRecording(t *testing.T) recording {
	t.Helper()
	r := readRecording(t, w.tape)
	for _, warning := range r.warnings {
		if strings.Contains(warning, "calls are missing") {
			t.Error("the trace is not whole:", warning)
		}
	}
	want := success
	if len(r.calls) == 0 {
		want = "exit status 2"
	}
	if check := w.run(t, 10*time.Minute, []string{heaptape, "check", w.tape}); check.status != want {
		t.Errorf("heaptape check: want %s, got %s", want, check)
	}
	return r
}

// readRecording streams the trace, since a server's under load is too large to hold.
func readRecording(t *testing.T, path string) recording {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	reader, err := trace.NewReader(file)
	must(t, err)
	defer reader.Close()

	byThread := map[trace.ThreadID]int{}
	for reader.Scan() {
		for _, event := range reader.Events() {
			switch event.Kind {
			case trace.Malloc, trace.Calloc, trace.Memalign, trace.Realloc, trace.Free:
				byThread[event.Thread]++
			}
		}
	}
	must(t, reader.Err())
	if !reader.Complete() {
		t.Errorf("the trace is incomplete: %q", reader.Warnings())
	}

	r := recording{calls: map[string]int{}, warnings: reader.Warnings()}
	catalog := reader.Catalog()
	for thread, count := range byThread {
		r.calls[programName(catalog.Process(catalog.Thread(thread).Process))] += count
	}
	return r
}

func programName(process *trace.Process) string {
	if len(process.Command) == 0 {
		return ""
	}
	// A server may have rewritten its arguments as a title, such as "nginx: worker process".
	first, _, _ := strings.Cut(process.Command[0], " ")
	return filepath.Base(strings.TrimSuffix(first, ":"))
}

var ownAllocatorWarning = regexp.MustCompile(`linked in|Go program|[Ss]anitizer`)

// explains says whether a warning tells that the program has an allocator of its own.
func (r recording) explains(program string) bool {
	return slices.ContainsFunc(r.warnings, func(warning string) bool {
		return strings.Contains(warning, "/"+program+" ") && ownAllocatorWarning.MatchString(warning)
	})
}
