//go:build realworld

package realworld

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

// A program is a piece of real work whose result is the same every time.
type program struct {
	name    string
	process string   // the program that the trace must show; by default, name
	shows   evidence // how it must show it
	needs   []string // programs that must be installed; by default, process

	inputs   string   // the directory whose files each run starts with; by default, testdata/inputs
	env      []string // added to the workplace's
	setup    string   // a script that precedes each run, and is never recorded
	launcher []string // words that go before the command, and before heaptape too
	command  []string
	during   func(t *testing.T, directory string, process *os.Process) // a server's client

	status  string   // how it ends; by default, success
	prints  string   // a part of stdout which proves that the work was done
	outputs []string // patterns for the files that are its result

	unprivileged bool          // it must not run as root
	limit        time.Duration // by default, a minute
}

type evidence int

const (
	calls          evidence = iota
	warning                 // its allocator is linked in, or it is Go
	callsOrWarning          // which of them depends on how it was built
)

// compare runs the program alone and recorded, and demands the same outcome and a sound trace.
func (p program) compare(t *testing.T) {
	p.process = cmp.Or(p.process, p.name)
	if p.needs == nil {
		p.needs = []string{p.process}
	}
	testkit.Need(t, p.needs...)
	w := newWorkplace(t, p.unprivileged)
	w.env = append(w.env, p.env...)

	alone := p.runAfresh(t, w, p.command)
	silent := alone.stdout == "" && alone.files == ""
	if silent || alone.status != cmp.Or(p.status, success) || !strings.Contains(alone.stdout, p.prints) {
		t.Fatal("it does not do its work even alone:", alone)
	}
	requireSame(t, alone, p.runAfresh(t, w, w.recorded(p.command)))

	r := w.verifyRecording(t)
	hasCalls, hasWarning := r.calls[p.process] > 0, r.explains(p.process)
	shown := map[evidence]bool{calls: hasCalls, warning: hasWarning, callsOrWarning: hasCalls || hasWarning}
	if !shown[p.shows] {
		t.Errorf("the trace does not show %s as it should\ncalls: %v\nwarnings: %q", p.process, r.calls, r.warnings)
	}
}

func (p program) runAfresh(t *testing.T, w *workplace, command []string) outcome {
	t.Helper()
	limit := cmp.Or(p.limit, time.Minute)
	w.reset(t, cmp.Or(p.inputs, "testdata/inputs"))
	if p.setup != "" {
		if setup := w.run(t, limit, shell(p.setup)); setup.status != success {
			t.Fatal("the setup failed:", setup)
		}
	}
	started := w.start(t, limit, slices.Concat(p.launcher, command))
	if p.during != nil {
		p.during(t, w.directory, started.Process)
	}
	result := started.wait(t)
	result.files = digests(t, os.DirFS(w.directory), p.outputs)
	return result
}

// digests lists the files that match the patterns, each of which must match some.
func digests(t *testing.T, directory fs.FS, patterns []string) string {
	t.Helper()
	var list strings.Builder
	for _, pattern := range patterns {
		names, err := fs.Glob(directory, pattern)
		must(t, err)
		if len(names) == 0 {
			t.Errorf("the run left no %s", pattern)
		}
		for _, name := range names {
			content, err := fs.ReadFile(directory, name)
			must(t, err)
			fmt.Fprintf(&list, "%s %x\n", name, sha256.Sum256(content))
		}
	}
	return list.String()
}
