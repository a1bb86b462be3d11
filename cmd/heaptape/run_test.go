package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/internal/workload"
	"github.com/heaptape/heaptape/report"
)

// The expected figures are counted from known.c.
func TestKnownCalls(t *testing.T) {
	t.Parallel()
	r := record(t, testkit.Compile(t, "known.c"))
	got := reportOn(t, r.path)
	s := got.Summary
	testkit.Equal(t, "allocs, frees, reallocs, failed", []uint64{s.Allocs, s.Frees, s.Reallocs, s.FailedCalls},
		[]int{3 + 500 + 1 + 50 + 8 + 2, 500 + 1 + 50 + 8 + 2, 10 + 1, 3})
	testkit.Equal(t, "peak and leaks", []uint64{s.PeakBytes, s.LeakedBytes, s.LeakedBlocks}, []int{3000 + 50*4097, 3000, 3})
	testkit.Equal(t, "complete, with no warning", []any{s.Complete, got.Warnings}, []any{true, []string{}})
	g := got.Growers
	// grow moves five times up to 2,048 and once to 4 MiB, then hits four times; reallocarray moves once.
	testkit.Equal(t, "growers", []uint64{g.Moved, g.InPlace, g.Promotions, g.Hits, g.BytesCopied, g.BytesCopiedRuleOff},
		[]int{7, 4, 1, 4, 4096 - 64 + 106, 65536 - 64 + 106})
	for list, want := range map[*[]report.Site]string{&got.Sites.Peak: "recurse_to_peak", &got.Sites.Count: "churn",
		&got.Sites.Leaks: "leak_three", &got.Sites.Waste: "recurse_to_peak", &g.Sites: "grow"} {
		testkit.Equal(t, "top site", (*list)[0].Function, want)
	}
	testkit.Equal(t, "the peak site's bytes", got.Sites.Peak[0].PeakBytes, 50*4097)

	var calls []string
	for _, e := range r.Events {
		if stack := functions(r.Catalog, e.Stack); e.Size == 1000 {
			testkit.Equal(t, "stack", []string{stack[0], stack[1], stack[2], stack[len(stack)-1]}, "[xmalloc leak_three main _start]")
		} else if e.Kind < trace.Free && stack[0] == "every_entry_point" {
			calls = append(calls, fmt.Sprint(e.Kind, " ", e.Size, "/", e.Align))
		}
	}
	page := os.Getpagesize()
	testkit.Equal(t, "entry points", strings.Join(calls, ", "), fmt.Sprintf("memalign 101/64, calloc 102/0, memalign 103/128, memalign 104/%d, "+
		"memalign %[1]d/%[1]d, realloc 106/0, realloc 159/0, malloc 107/0, memalign 96/32", page))

	text := write(t, "x.txt", succeed(t, "dump", r.path))
	testkit.Equal(t, "the report on the text form", succeed(t, "report", text), succeed(t, "report", r.path))
}

func TestRSSIsSampled(t *testing.T) {
	t.Parallel()
	s := &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst")}
	s.start(heaptape, "record", "-o", s.path, testkit.Compile(t, "namespaced.c"), "plain")
	s.await(func(whole testkit.Trace) bool {
		return slices.ContainsFunc(whole.Events, func(e trace.Event) bool { return e.Kind == trace.RSS && e.Size > 50e6 })
	})
	s.stop()
	if rss := reportOn(t, s.path).Summary.RecordedRSSBytes; rss > 60e6 && !testkit.HugePagesAlways() {
		t.Errorf("%d bytes resident, for 50 MB written", rss)
	}
}

func TestRunDoesTheMainJob(t *testing.T) {
	t.Parallel()
	command := prepare(t, heaptape, "run", "--", "sh", "-c", `read line; echo "got $line"; "$0" 1 200 200; exit 3`, testkit.Compile(t, "threads.c"))
	command.Stdin = strings.NewReader("input\n")
	o := finish(t, command)
	testkit.Equal(t, "stdout and status", []any{o.stdout, o.status}, []any{"got input\n", 3})
	testkit.Contains(t, o.stderr, "Findings for threads", "Growers", "Pressure", "Exhaustion", "ns/op", "go tool pprof")
	for line := range strings.Lines(o.stderr) {
		if utf8.RuneCountInString(line) > 101 && !strings.HasPrefix(line, "heaptape:") {
			t.Errorf("over 100 columns: %s", line)
		}
	}
	files, _ := filepath.Glob(command.Dir + "/*")
	if len(files) != 2 || stem(files[1])+".pb.gz" != files[0] {
		t.Fatalf("left %v", files)
	}
	testkit.Contains(t, testkit.Run(t, "go", "tool", "pprof", "-top", "-sample_index=alloc_objects", files[0]), " work")
	if info, _ := os.Stat(files[1]); info.Mode().Perm() != 0o600 {
		t.Errorf("the trace's mode is %v", info.Mode())
	}
}

func TestRunReportsWithoutAHeap(t *testing.T) {
	t.Parallel()
	o := run(t, "sh", "-c", `ulimit -v 8000000; exec "$@"`, "-", heaptape, "run", testkit.Compile(t, "known.c"))
	testkit.Contains(t, o.stderr, "The heap peaks at 203 KiB", "cannot reserve 16 TiB", "ulimit -v", "wrote the profile")
	testkit.Equal(t, "status", o.status, 0)
}

func profileOf(t *testing.T, path string, flags ...string) *profile.Profile {
	t.Helper()
	p, err := profile.ParseData([]byte(succeed(t, append([]string{"pprof", path, "-o", "-"}, flags...)...)))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestProfileTotalsAreTheReports(t *testing.T) {
	t.Parallel()
	path := record(t, testkit.Compile(t, "known.c")).path
	p, r := profileOf(t, path), reportOn(t, path)
	totals := map[string]uint64{}
	for _, sample := range p.Sample {
		for i, value := range sample.Value {
			totals[p.SampleType[i].Type] += uint64(value)
		}
	}
	s := r.Summary
	testkit.Equal(t, "totals", totals, map[string]uint64{"alloc_objects": s.Allocs, "alloc_space": s.AllocatedBytes,
		"inuse_objects": s.LeakedBlocks, "inuse_space": s.LeakedBytes, "peak_space": s.PeakBytes, "waste_space": s.WasteBytes,
		"realloc_copied": r.Growers.BytesCopied, "grower_hits": r.Growers.Hits})
	testkit.Equal(t, "default", p.DefaultSampleType, "peak_space")
}

func TestErrorsTakeOneLine(t *testing.T) {
	t.Parallel()
	existing, prose := record(t, "true").path, write(t, "notes.txt", "Dear diary,\nnothing happened.\n")
	before := contents(t, existing)
	for _, c := range []struct {
		status int
		want   string
		words  []string
	}{
		{127, "cannot run no-such-program", []string{"run", "--force", "-o", existing, "no-such-program"}},
		{126, "exec format error", []string{"record", write(t, "picture", "\x89PNG\x00\n")}},
		{2, "cannot write /no/such/directory/x: no such file", []string{"record", "-o", "/no/such/directory/x", "true"}},
		{2, "no space left", []string{"record", "-o", "/dev/full", "true"}},
		{2, "exists; use --force", []string{"record", "-o", existing, "true"}},
		{2, "no program to record", []string{"record"}},
		{2, `"soon" is not a time`, []string{"record", "--delay", "soon", "true"}},
		{2, prose + `: not a trace in a format that heaptape reads (it begins "Dear diary`, []string{"report", prose}},
		{2, "the file is empty", []string{"dump", "/dev/null"}},
		{2, "cannot read missing.zst: no such file", []string{"replay", "missing.zst"}},
		{2, "is a directory", []string{"pprof", "."}},
		{2, "no space left", []string{"report", existing, "-o", "/dev/full"}},
		{2, "is a trace; give -o another name", []string{"report", existing, "-o", existing}},
		{2, "no process has pid 1;", []string{"report", existing, "--pid", "1"}},
		{2, "no recording of yours", []string{"pause", existing}},
		{2, "unknown command", []string{"repot"}},
	} {
		command := prepare(t, append([]string{heaptape}, c.words...)...)
		o := finish(t, command)
		left, _ := os.ReadDir(command.Dir)
		testkit.Contains(t, o.stderr, c.want)
		if o.status != c.status || strings.Count(o.stderr, "\n") != 1 || len(left) > 0 {
			t.Errorf("%v: status %d, left %v, said %s", c.words, o.status, left, o.stderr)
		}
	}
	testkit.Equal(t, "the existing trace is unchanged", contents(t, existing) == before, true)
}

func number(t *testing.T, text, pattern string) float64 {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	n, _ := strconv.ParseFloat(strings.ReplaceAll(match[1], ",", ""), 64)
	return n
}

// valgrind's DHAT counts a realloc as an allocation and a zero-byte block as one byte. The rest of
// the tolerance is explained under "Agreement with other tools" in docs/testing.md.
func TestAgreesWithValgrind(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	for _, name := range workload.Real {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testkit.Need(t, name, "valgrind")
			command, err := workload.Command(name, t.TempDir(), 1)
			if err != nil {
				t.Fatal(err)
			}
			s := reportOn(t, record(t, slices.Concat(workload.Environment, command)...).path).Summary
			theirs := run(t, slices.Concat([]string{"env"}, workload.Environment, []string{"valgrind", "--tool=dhat", "--num-callers=1"}, command)...).stderr
			calls, peak := number(t, theirs, `Total: .* in ([\d,]+) blocks`), number(t, theirs, `t-gmax: +([\d,]+) bytes`)
			t.Logf("calls %d / %.0f, peak %d / %.0f", s.Allocs+s.Reallocs, calls, s.PeakBytes, peak)
			if d := float64(s.Allocs+s.Reallocs) - calls; max(d, -d) > 60 {
				t.Error("the counts differ")
			}
			if d := float64(s.PeakBytes) - peak; max(d, -d) > peak/100 {
				t.Error("the peaks differ")
			}
		})
	}
}
