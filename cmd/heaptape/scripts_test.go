package main

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

func TestGeneratedCodeIsUnwoundAndNamed(t *testing.T) {
	t.Parallel()
	if runtime.GOARCH != "amd64" {
		t.Skip("the program makes code for x86-64")
	}
	recording := record(t, testkit.Compile(t, "generated.c"))
	os.Remove(strings.TrimSpace(recording.stdout)) // the trace has the names
	testkit.Equal(t, "the status, with junk in the frame pointer", recording.status, 0)
	r := reportOn(t, recording.path, "--stacks", "Cache.put")
	if len(r.Stacks) != 1 {
		t.Fatal(r.Stacks, r.Warnings)
	}
	var names []string
	for _, f := range r.Stacks[0].Frames {
		names = append(names, f.Function)
	}
	testkit.Equal(t, "the stack", append(names[:6:6], names[len(names)-1]), "[mark interpreter_allocates Cache.put call_inner serve main _start]")
	site := r.Sites.Count[slices.IndexFunc(r.Sites.Count, func(s report.Site) bool { return s.Function == "Cache.put" })]
	testkit.Equal(t, "the site's script frames", []any{site.Stack[0].File, site.Stack[1].File, site.Stack[1].Line, len(site.Stack)}, []any{"/srv/app.py", "/srv/app.js", 12, 2})
}

// The command in the warning must do what the warning says.
func TestNodesWarningLeadsToTheScriptsFunction(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "node")
	t.Parallel()
	if runtime.GOARCH != "amd64" {
		t.Skip("scripts are unwound only on x86-64")
	}
	script := write(t, "a b.js", "const kept = [];\nfunction remember() { kept.push(Buffer.alloc(1e5)) }\nfor (let i = 0; i < 300; i++) remember();\nconsole.log(process.pid)")
	_, line, _ := strings.Cut(record(t, "node", script).stderr, "for the script's functions, run: ")
	line, _, _ = strings.Cut(line, "\n")
	command := prepare(t, "env", "PATH="+filepath.Dir(heaptape)+":"+os.Getenv("PATH"), "sh", "-c", line)
	o := finish(t, command)
	os.Remove("/tmp/perf-" + strings.TrimSpace(o.stdout) + ".map")
	traces, _ := filepath.Glob(command.Dir + "/*" + traceSuffix)
	if len(traces) != 1 || strings.Contains(o.stderr, "interpreter's own") {
		t.Fatal(line, o)
	}
	site := reportOn(t, traces[0]).Sites.Peak[0]
	testkit.Equal(t, "the site", []any{site.Function, site.Stack[0].File, site.Stack[0].Line, site.PeakBytes >= 300e5}, []any{"remember", script, 2, true})
}
