package main

import (
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

// The shim seeds its draws from the clock. The bounds are six standard errors wide, so a sound sampler
// fails about once in ten million runs.
func TestSampledEstimatesAreUnbiased(t *testing.T) {
	t.Parallel()
	const interval = 4096
	runs := 3 * testkit.Effort
	program := testkit.Compile(t, "sampled.c")
	figures := func(words ...string) (map[string]report.Usage, report.Report) {
		r := reportOn(t, record(t, words...).path, "--process=all", "--top=100")
		byFunction := map[string]report.Usage{}
		for _, site := range append(r.Sites.Count, r.Sites.Leaks...) {
			byFunction[site.Function] = site.Usage
		}
		return byFunction, r
	}
	exact, _ := figures(program)
	var samples []map[string]report.Usage
	for range runs {
		sample, r := figures(fmt.Sprint("--sample=", interval), program)
		samples = append(samples, sample)
		var allocated uint64
		for _, p := range r.Processes {
			allocated += p.AllocatedBytes
		}
		testkit.Equal(t, "the interval, and the processes' sum", []uint64{r.Summary.SampleIntervalBytes, allocated}, []uint64{interval, r.Summary.AllocatedBytes})
	}
	for function, smallest := range map[string]float64{"small_of_pair": 96, "large_of_pair": 4000, "short_thread": 1500, "in_fork": 3000, "grower": 200, "handed_over": 300} {
		for name, figure := range map[string]func(report.Usage) float64{
			"bytes allocated": func(u report.Usage) float64 { return float64(u.AllocatedBytes) },
			"bytes live":      func(u report.Usage) float64 { return float64(u.LeakedBytes) },
			"calls":           func(u report.Usage) float64 { return smallest * float64(u.Allocs+u.Reallocs) }, // as bytes, for the bound
		} {
			want, mean := figure(exact[function]), 0.0
			for _, sample := range samples {
				mean += figure(sample[function]) / float64(runs)
			}
			if want == 0 || math.Abs(mean-want) > 6*math.Sqrt(want*interval/float64(runs)) {
				t.Errorf("%s: %s are %.0f on average, and truly %.0f", function, name, mean, want)
			}
		}
	}
}

func TestASampleCannotPassABudgetWithinItsError(t *testing.T) {
	t.Parallel()
	path := write(t, "sample.txt", "heaptape-text 2\norigin format=\"heaptape\" sample-interval=1048576\nmalloc size=64 addr=0x1000\nfree addr=0x1000\nend\n")
	testkit.Equal(t, "the error of nothing", reportOn(t, path).Summary.LeakedErrorBytes, 4<<20)
	for budget, status := range map[string]int{"leaked=0": 2, "leaked=3MiB": 2, "leaked=4MiB": 0, "leaked_blocks=10": 2, "peak=1KiB": 1, "peak=2MiB": 2, "peak=7MiB": 0} {
		testkit.Equal(t, budget, run(t, heaptape, "report", "--fail-over", budget, path).status, status)
	}
}

func TestWhatNeedsEveryCallRefusesASample(t *testing.T) {
	t.Parallel()
	path, directory := testkit.Path("testdata/traces/v2.tape.zst"), t.TempDir()
	for _, words := range []string{"replay", "tune", "check", "convert -o " + directory + "/x.parquet", "report --fail-over failed=0"} {
		o := run(t, append(append([]string{heaptape}, strings.Fields(words)...), path)...)
		testkit.Equal(t, words, o.status, 2)
		testkit.Contains(t, o.stderr, "every call")
	}
	text := succeed(t, "report", path)
	testkit.Contains(t, text, "an estimated", "±", "all figures are estimates")
	testkit.Equal(t, "it has smalloc's figures", strings.Contains(text, "Size-class"), false)
	testkit.Contains(t, succeed(t, "report", path, "--format=html"), "Summary (estimated)")
	profile := profileOf(t, path)
	testkit.Equal(t, "the period", profile.Period, 64<<10)
	testkit.Contains(t, profile.Comments[0], "estimates")

	// No way round may turn it into version 1, which an older release would take for the whole.
	dump := succeed(t, "dump", path)
	testkit.Contains(t, dump, "heaptape-text 2")
	again := filepath.Join(directory, "x.tape.zst")
	succeed(t, "convert", write(t, "x.txt", dump), "-o", again)
	testkit.Contains(t, contents(t, again)[:20], "HEAPTAPE\x02")
	testkit.Equal(t, "after both", reportOn(t, again).Summary, reportOn(t, path).Summary)
}

func TestAFullSpellLeavesTheSampleWhole(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--sample=1KiB")
	s.ask(5000)
	o := run(t, heaptape, "resume", "--full", s.path)
	full := strings.TrimSuffix(s.path, traceSuffix) + ".full" + traceSuffix
	testkit.Contains(t, o.stderr, full)
	testkit.Contains(t, run(t, heaptape, "resume", "--full", s.path).stderr, "under way")
	s.ask(3000)
	succeed(t, "resume", s.path)
	s.ask(2000)
	s.in.Close()
	s.command.Wait()

	whole := testkit.Read(t, full)
	testkit.Equal(t, "the spell's markers", []any{len(markers(whole)), whole.Complete, whole.Origin.SampleInterval}, []any{3000, true, 0})
	faultless(t, full)
	// A marker is sampled with a probability of 0.53, so the standard error is 94.
	r := reportOn(t, s.path)
	if got := r.Sites.Count[0].Allocs; got < 9400 || got > 10600 || r.Summary.LeakedBytes > 50000 {
		t.Errorf("the sample says %d of 10,000 markers, and %d bytes live", got, r.Summary.LeakedBytes)
	}
	testkit.Contains(t, run(t, heaptape, "resume", "--full", startServer(t).path).stderr, "does not sample")
}

func TestAttachSamplesToo(t *testing.T) {
	t.Parallel()
	g := startTarget(t, testkit.Compile(t, "attachee.c"))
	a := g.attach("--sample=1KiB")
	g.order(strings.Repeat("m", 100))
	a.command.Process.Signal(syscall.SIGTERM)
	a.command.Wait()
	if s := reportOn(t, a.path).Summary; s.Allocs < 9400 || s.Allocs > 10600 || s.LeakedBytes > 0 {
		t.Errorf("the sample says %d of 10,000 markers, and %d bytes live", s.Allocs, s.LeakedBytes)
	}
}
