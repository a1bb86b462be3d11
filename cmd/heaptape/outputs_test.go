package main

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

func pprofTool(t *testing.T, arguments ...string) string {
	t.Helper()
	return testkit.Run(t, append([]string{"go", "tool", "pprof"}, arguments...)...)
}

func TestPprofListsFocusesAndDiffs(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	profiles := t.TempDir()
	succeed(t, "pprof", record(t, testkit.Compile(t, "inlined.cc")).path, "-o", profiles+"/old")
	path := record(t, testkit.Compile(t, "inlined.cc", "-O1"), "twice as many").path
	succeed(t, "pprof", path, "-o", profiles+"/new")

	testkit.Contains(t, pprofTool(t, "-sample_index=inuse_space", "-list=innermost", profiles+"/new"), "777B 777B", "keep(malloc(MARKER))")
	testkit.Contains(t, pprofTool(t, "-sample_index=inuse_space", "-top", profiles+"/new"), "innermost (inline)", "shop::fill")
	testkit.Contains(t, pprofTool(t, "-sample_index=alloc_space", "-unit=B", "-tagfocus=size_class=^256KiB$", "-top", profiles+"/new"), "accounting for 262144B")
	testkit.Contains(t, pprofTool(t, "-tags", profiles+"/new"), "thread: Total", "inlined")
	// The vector's last step holds 128 and 256 KiB at once, where it held 64 and 128.
	testkit.Contains(t, pprofTool(t, "-unit=B", "-top", "-focus=Basket", "-diff_base="+profiles+"/old", profiles+"/new"), "accounting for 196608B")
	if first := profileOf(t, path).Mapping[0]; !strings.HasSuffix(first.File, "/inlined") || len(first.BuildID) != 40 {
		t.Errorf("the first mapping is %+v", first)
	}
}

const timedTrace = `heaptape-text 1
process 1 pid=50
thread 1 process=1 tid=50 name="main"
thread 2 process=1 tid=51 name="worker"
malloc time=1000000 size=1 addr=0x10
malloc time=2000000 thread=2 size=20 addr=0x20
malloc time=3000000 size=300 addr=0x300
free time=4000000 addr=0x20
realloc time=5000000 thread=2 old=0x10 size=4000 addr=0x1000
free time=6000000 addr=0x300
end
`

func TestNarrowing(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", timedTrace)
	for flags, want := range map[string][3]uint64{ // allocations, peak, live at the end
		"": {3, 4300, 4000}, "--at 3.5s": {3, 321, 321}, "--at 0": {0, 0, 0}, "--to 4": {3, 321, 301}, "--from 2s": {2, 4300, 4000},
		"--from 1500ms --to 4.5s": {2, 320, 300}, "--thread worker": {1, 4000, 4000}, "--thread 50 --to 3s": {2, 301, 301},
	} {
		s, p, totals := reportOn(t, path, strings.Fields(flags)...).Summary, profileOf(t, path, strings.Fields(flags)...), [3]int64{}
		for _, sample := range p.Sample {
			totals = [3]int64{totals[0] + sample.Value[0], totals[1] + sample.Value[4], totals[2] + sample.Value[3]}
		}
		testkit.Equal(t, flags, []any{[]uint64{s.Allocs, s.PeakBytes, s.LeakedBytes}, totals}, []any{want, want})
		testkit.Equal(t, flags+" shows what is live", p.DefaultSampleType == "inuse_space", strings.HasPrefix(flags, "--at"))
	}
	testkit.Contains(t, run(t, heaptape, "report", path, "--thread", "idle").stderr, "the process has 50 main, 51 worker")
}

func TestPprofServesOnLoopback(t *testing.T) {
	t.Parallel()
	command := prepare(t, heaptape, "pprof", record(t, testkit.Compile(t, "known.c")).path, "--http", ":0")
	said, _ := command.StderrPipe()
	command.Start()
	defer command.Wait()
	defer command.Process.Kill()
	line, _ := bufio.NewReader(said).ReadString('\n')
	address := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(line)
	for _, c := range [][3]string{{"/", "", "recurse_to_peak"}, {"/top", "localhost", "recurse_to_peak"}, {"/source?f=leak_three", "", "xmalloc(1000)"},
		{"/top", "elsewhere.example", "answers to localhost only"}} {
		request, _ := http.NewRequest("GET", address+c[0], nil)
		request.Host = c[1]
		response, err := (&http.Client{Transport: &http.Transport{}}).Do(request)
		if err != nil {
			t.Fatal(line, err)
		}
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		if !strings.Contains(string(body), c[2]) {
			t.Errorf("%v: %.300s", c, body)
		}
	}
}

func TestDiffMatchesSitesAcrossBuilds(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	before := record(t, testkit.Compile(t, "inlined.cc")).path
	after := record(t, testkit.Compile(t, "inlined.cc", "-O1", "-fno-pie", "-no-pie"), "twice as many").path
	d := decode[report.Difference](t, "diff", before, after)
	testkit.Equal(t, "the first site", []any{d.Sites[0].Function, d.Sites[0].Change.PeakBytes, d.Total.PeakBytes}, []any{"shop::Basket<long>::add", 196608, 196608})
	testkit.Contains(t, succeed(t, "diff", before, after), "+192 KiB 192 KiB 384 KiB shop::Basket<long>::add")
	testkit.Contains(t, succeed(t, "diff", after, after), "No call site changed")
}

func TestBudgets(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", timedTrace)
	for _, c := range []struct {
		limits, said string
		status       int
	}{
		{"peak=4300,leaked=4K,allocs=1e6", "", 0},
		{"peak=200MiB,leaked=0,allocs=2", "leaked is 3.91 KiB, which is 3.91 KiB above its limit of 0 B. Over budget: allocs is 3, and its limit is 2.", 1},
		{"peek=1", `no figure is called "peek"`, 2},
		{"peak=lots", `peak: "lots" is not a size`, 2},
	} {
		o := run(t, heaptape, "report", path, "--fail-over", c.limits)
		testkit.Equal(t, c.limits, o.status, c.status)
		testkit.Contains(t, o.stderr, c.said)
	}
	testkit.Equal(t, "a cut trace", run(t, heaptape, "report", write(t, "cut", timedTrace[:200]), "--fail-over", "peak=1G").status, 2)
}

func TestRuleFlags(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", "heaptape-text 1\nmalloc size=8 addr=1\nrealloc old=1 addr=1 size=5000\nend\n")
	for flags, want := range map[string]string{
		"": "22 131040", "--grower-target 64k": "16 8388576", "--grower-threshold 8KiB": "13 67108832", "--page-size 16K": "13 67108832",
		"--grower-target off": "13 67108832", "--grower-threshold 0 --grower-target 0": "13 67108832", "--grower-target 4KiB,1mb,4194304": "20 524256", "--layout 7.6": "22 131008",
	} {
		classes := reportOn(t, path, strings.Fields(flags)...).Classes
		testkit.Equal(t, flags, fmt.Sprint(classes[1].Class, classes[1].Capacity), want)
	}
	for _, verb := range []string{"report", "replay", "pprof", "tune"} {
		testkit.Contains(t, run(t, heaptape, verb, path, "--grower-target", "3M").stderr, "2 MiB (2097152) and 4 MiB (4194304)")
	}
	tuning := decode[report.Tuning](t, "tune", path, record(t, testkit.Compile(t, "known.c"), "x").path, "--grower-target=8K", "--ladder=4K,64K,4M")
	testkit.Equal(t, "tune", []any{tuning.Traces, tuning.Current.TargetBytes, tuning.Policies[len(tuning.Policies)-1].TargetsBytes}, []any{2, 8192, []int{4096, 65536, 4 << 20}})
}

func TestTuneConfirmsAChange(t *testing.T) {
	t.Parallel()
	text := "heaptape-text 1\n"
	for range 10 {
		text += "malloc size=64 addr=1\nrealloc old=1 addr=1 size=3000\nrealloc old=1 addr=1 size=5000000\nrealloc old=1 addr=1 size=9000000\nfree addr=1\n"
	}
	testkit.Contains(t, succeed(t, "tune", write(t, "x.txt", text+"end\n")), "to 16 MiB", "On the real heap, over 3 runs", "today's rule takes")
	testkit.Contains(t, succeed(t, "tune", write(t, "x.txt", text+"end\n"), "--thread=1"), "On the real heap", "the timed replay is of the whole process")
}

func TestHostileNamesStayText(t *testing.T) {
	t.Parallel()
	const hostile = `\x1b]0;pwned\a\u009b2J</script><img src=x>|[a](javascript:b)` + "`**x**"
	path := write(t, "x.txt", fmt.Sprintf(`heaptape-text 1
process 1 pid=1 arg="%[1]s"
thread 1 process=1 name="%[1]s"
module 1 path="%[1]s"
location 1 module=1
stack 1 location=1
symbol 1 module=1 size=1 name="%[1]s" file="%[1]s"
warning 1 text="%[1]s"
malloc stack=1 size=3000000000 addr=0x10
free stack=1 addr=0x11
end
`, hostile))
	for _, words := range []string{"report", "report --format json", "report --format markdown", "report --format html", "check", "dump", "tune", "pprof -o /dev/null", "report --thread x"} {
		o := run(t, append([]string{heaptape}, append(strings.Fields(words), path)...)...)
		if all := o.stdout + o.stderr; strings.ContainsAny(all, "\x1b\a\u009b") || !strings.Contains(all, "pwned") {
			t.Errorf("%s: %q", words, all)
		}
		if strings.Contains(words, "markdown") && regexp.MustCompile("<|[^\\\\][\\[`]|\\*\\*").MatchString(o.stdout) || strings.Contains(words, "html") && strings.Contains(o.stdout, "<img") {
			t.Errorf("%s has markup:\n%s", words, o.stdout)
		}
	}
}

func TestDocumentedQueriesAgreeWithTheReport(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	if exec.Command("python3", "-c", "import duckdb").Run() != nil {
		testkit.Missing(t, "Python's duckdb package")
	}
	directory := t.TempDir()
	os.Mkdir(directory+"/blocks", 0o755)
	var want [4]string
	var frees, crossed uint64
	for _, host := range []string{"known.c", "handover.c"} {
		path := record(t, testkit.Compile(t, host)).path
		succeed(t, "convert", path, "-o", directory+"/blocks/"+host+".parquet")
		r := reportOn(t, path)
		s := r.Summary
		want[0] = fmt.Sprintf("%s %d %d %d %d %d\n", host, s.Allocs, s.Frees, s.Reallocs, s.PeakBytes, s.LeakedBytes) + want[0]
		frees += s.Frees
		if host == "known.c" {
			want[1], want[2] = fmt.Sprintln(r.Sites.Peak[0].Function, r.Sites.Peak[0].PeakBytes), fmt.Sprintln(r.Sites.Leaks[0].Function, r.Sites.Leaks[0].LeakedBytes, 1)
		}
		for _, class := range r.Classes {
			crossed += class.CrossThreadFrees
		}
	}
	queries := regexp.MustCompile("(?s)```sql\n(.*?);\n```").FindAllStringSubmatch(contents(t, testkit.Path("docs/queries.md")), -1)
	queries[3][1], want[3] = "SELECT sum(blocks), sum(cross_thread) FROM ("+queries[3][1]+")", fmt.Sprintln(frees, crossed)
	for i, query := range queries {
		got := testkit.Run(t, "python3", "-c", "import duckdb, os, sys; os.chdir(sys.argv[1]); [print(*row) for row in duckdb.sql(sys.argv[2]).fetchall()]", directory, query[1])
		if !strings.Contains(got, want[i]) {
			t.Errorf("%s\ngave:\n%swant:\n%s", query[1], got, want[i])
		}
	}
}

func TestNamesAreTakenAsPrinted(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", `heaptape-text 1
module 1 path="/no/such/libc++x.so"
location 1 module=1 address=0x10
location 2 module=1 address=0x20
stack 1 location=1
stack 2 location=2
symbol 1 module=1 start=0x20 size=1 name="json::input<std::istreambuf_iterator<char, std::char_traits<char> > >::getc"
malloc stack=1 size=1 addr=1
malloc stack=2 size=2 addr=2
end
`)
	for name, peak := range map[string]int{"libc++x.so+0x10": 1, "json::input::getc": 2} {
		testkit.Contains(t, succeed(t, "report", path), name)
		stacks := reportOn(t, path, "--stacks", name).Stacks
		testkit.Equal(t, name, []any{len(stacks), stacks[0].PeakBytes}, []any{1, peak})
	}
}
