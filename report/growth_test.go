package report

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

const mib = 1 << 20

// shaped makes a trace in which "site" holds bytes(x) when a share x of the run has gone. Meanwhile "request"
// allocates and frees, unless bytes is negative, and "cache" holds 8 MiB from the start.
func shaped(seconds float64, head string, oneBuffer bool, bytes func(x float64) float64) io.ReadSeeker {
	const steps = 600
	var text strings.Builder
	fmt.Fprintf(&text, "process 1 pid=1 end=%d ending=1\nthread 1 process=1 tid=1\n%s%s\n", int(seconds*1e6), named("site", "request", "cache"), head)
	fmt.Fprintf(&text, "malloc size=%d addr=8 stack=3\n", 8*mib)
	held := 0
	for step := range steps {
		time, want := int(seconds*1e6)*step/steps, int(bytes(float64(step)/steps))
		if want < 0 {
			continue
		}
		fmt.Fprintf(&text, "malloc size=100 addr=16 stack=2 time=%d\nfree addr=16 time=%[1]d\n", time)
		if want != held && oneBuffer && held > 0 {
			fmt.Fprintf(&text, "realloc old=32 size=%d addr=32 stack=1 time=%d\n", want, time)
		} else if want != held {
			if held > 0 {
				fmt.Fprintf(&text, "free addr=32 time=%d\n", time)
			}
			if want > 0 {
				fmt.Fprintf(&text, "malloc size=%d addr=32 stack=1 time=%d\n", want, time)
			}
		}
		held = want
	}
	return testkit.Text(text.String())
}

func TestAShortJobsGrowthComesWithADoubt(t *testing.T) {
	doubted := func(seconds, grown float64) bool {
		r := build(t, shaped(seconds, "", false, func(x float64) float64 { return grown * x }), Options{})
		testkit.Contains(t, r.Findings[0], "keeps growing")
		return strings.Contains(r.Findings[0], "gathers its data")
	}
	testkit.Equal(t, "most of a short job's heap, a little of it, and most of a long one's",
		[]bool{doubted(3, 20*mib), doubted(3, mib), doubted(600, 20*mib)}, []bool{true, false, false})
}

func TestGrowthIsToldFromOtherShapes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	between := func(low, high float64) float64 { return low + (high-low)*random.Float64() }
	var p float64 // drawn afresh for each trace
	when := func(condition bool, a, b float64) float64 {
		if condition {
			return a
		}
		return b
	}
	for _, c := range []struct {
		name      string
		low, high float64 // of p
		perRun    float64 // the true rate; zero for no growth, and -1 for one that is not steady
		bytes     func(x float64) float64
	}{
		{"a leak", 0, 1, mib, func(x float64) float64 { return mib * x }},
		{"a leak on top of start-up data", 1, 50, mib, func(x float64) float64 { return mib * (p + x) }},
		{"a leak that starts late", 0.1, 0.45, mib, func(x float64) float64 { return mib * max(0, x-p) }},
		{"a leak under noise", 0, 0.5, mib, func(x float64) float64 { return mib * (x + between(0, p*0.1)) }},
		{"a leak under a sawtooth", 10, 30, -1, func(x float64) float64 { return mib * (x + math.Mod(x*p, 1)/4) }},
		{"a leak in steps", 5, 12, -1, func(x float64) float64 { return mib * math.Floor(x*p) }},
		{"freed at shutdown", 0.9, 0.999, mib, func(x float64) float64 { return when(x < p, mib*x, 0) }},
		{"idle before the end", 0.72, 0.95, mib, func(x float64) float64 { return when(x < p, mib*x, -1) }},
		{"a buffer that doubles", 1, 2, -1, func(x float64) float64 { return math.Exp2(math.Ceil(math.Log2(1 + p*mib*x))) }},

		{"start-up data", 0.01, 0.3, 0, func(x float64) float64 { return mib * min(x/p, 1) }},
		{"start-up, and then idle", 0.1, 0.6, 0, func(x float64) float64 { return when(x < p, mib*x, -1) }},
		{"a cache that has filled", 0.2, 0.8, 0, func(x float64) float64 { return mib * (min(x/p, 1) + between(0, 0.01)) }},
		{"a cache that levels off", 3, 10, 0, func(x float64) float64 { return mib * (1 - math.Exp(-p*x)) }},
		{"a table that has stopped doubling", 0.1, 0.4, 0, func(x float64) float64 { return math.Exp2(math.Ceil(math.Log2(1 + mib*min(x/p, 1)))) }},
		{"a sawtooth", 1.7, 40, 0, func(x float64) float64 { return mib * math.Mod(x*p, 1) }},
		{"a burst", 0.1, 0.7, 0, func(x float64) float64 { return when(x > p && x < p+0.2, mib*(x-p), 0) }},
		{"a long burst", 0.3, 0.78, 0, func(x float64) float64 { return when(x < p, mib*x, 0) }},
		{"one late step", 0.5, 0.99, 0, func(x float64) float64 { return when(x > p, mib, 0) }},
		{"noise", 0, 1, 0, func(float64) float64 { return between(0, mib) }},
	} {
		for range 4 * testkit.Effort {
			p = between(c.low, c.high)
			seconds := math.Exp(between(0.5, 13))
			r := build(t, shaped(seconds, "", strings.Contains(c.name, "doubl"), c.bytes), Options{Analyses: []string{"growth"}})
			if !r.Trend.Judged || len(r.Growth) != int(when(c.perRun == 0, 0, 1)) {
				t.Errorf("%s (%.2f, over %.0f s): %+v", c.name, p, seconds, r.Growth)
			} else if want := c.perRun / seconds * 3600; want > 0 && math.Abs(float64(r.Growth[0].BytesPerHour)/want-1) > 0.1 {
				t.Errorf("%s (%.2f): %d bytes an hour, not %.0f", c.name, p, r.Growth[0].BytesPerHour, want)
			} else if c.perRun != 0 && !strings.HasPrefix(r.Findings[0], "site keeps growing") {
				t.Errorf("%s: the first finding is %q", c.name, r.Findings[0])
			}
		}
	}
}

func TestTimeLeftAndTooShort(t *testing.T) {
	leak := func(x float64) float64 { return 10 * mib * x }
	// After an hour it holds 18 MiB, and has 50 to go at 10 an hour.
	r := build(t, shaped(3600, fmt.Sprint("limit 1 process=1 bytes=", 68*mib), false, leak), Options{})
	testkit.Contains(t, r.Findings[0], "limit of 68 MiB is reached in 5 hours")
	r = build(t, shaped(0.9, "", false, leak), Options{})
	testkit.Equal(t, "judged, and sites", []any{r.Trend.Judged, len(r.Growth)}, []any{false, 0})
}

func TestAFullCacheSeenFromAWindowIsNoGrowth(t *testing.T) {
	for rssPerStep, sites := range map[int]int{0: 0, 4096: 1} {
		text := "process 1 pid=1\nthread 1 process=1 tid=1\n" + named("site") + "gap\n"
		for step := 1; step <= 500; step++ {
			text += fmt.Sprintf("free addr=%d time=%d\nmalloc size=4096 addr=%[1]d stack=1 time=%[2]d\nrss size=%d time=%[2]d\n", step<<12, step*10_000, 50*mib+step*rssPerStep)
		}
		r := build(t, testkit.Text(text), Options{})
		testkit.Equal(t, "sites, and a warning", []any{len(r.Growth), strings.Contains(strings.Join(r.Warnings, ""), "full cache")}, []any{sites, sites == 0})
	}
}

func TestSuppressionSyntax(t *testing.T) {
	leak := func(x float64) float64 { return mib * x }
	for text, matches := range map[string]bool{
		"leak:it": true, "# why\r\n\r\n  leak:^s*e$ \r\n": true, "\ufeffleak:site": true, "leak:^ite": false, "leak:sit$": false, "leak:s.te": false, "": false,
	} {
		rules, err := ReadSuppressions(strings.NewReader(text))
		r := build(t, shaped(10, "", false, leak), Options{Suppress: rules})
		testkit.Equal(t, text, []any{err, len(r.Suppressed) == 1, len(r.Growth) == 0}, []any{nil, matches, matches})
	}
	for _, text := range []string{"leak:a\nrace:b", "\nleak:", "\nleak:a # why", "\n{"} {
		_, err := ReadSuppressions(strings.NewReader(text))
		testkit.Contains(t, fmt.Sprint(err), "line 2 ", "leak:PATTERN")
	}
}
