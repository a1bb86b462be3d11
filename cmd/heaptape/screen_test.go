package main

import (
	"encoding/json"
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/heaptape/heaptape/internal/shell"
	"github.com/heaptape/heaptape/internal/testkit"
)

// The figures differ from run to run, and the words must not.
func TestTheReadmeShowsItsFirstCommandsOutput(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "cc")
	shop := t.TempDir() + "/shop"
	testkit.Run(t, "cc", "-g", "-o", shop, testkit.Path("examples/shop.c"))
	o := run(t, heaptape, "run", "--", shop, "6") // longer, so that a busy machine's pauses are lost in it
	words := func(text string) string {
		text = regexp.MustCompile(`-{3,}|<?\d[\d.,-]*( ?(%|[KMG]iB|B\b))?`).ReplaceAllString(text, "")
		return strings.Join(strings.Fields(text), " ")
	}
	shown := fenced(contents(t, testkit.Path("README.md")), "text")[0]
	for _, start := range []string{"* parse_coupon", "  parse_coupon", "  Growers", "  Exhaustion", "heaptape: next"} {
		line := regexp.MustCompile("(?m)^" + regexp.QuoteMeta(start) + ".*").FindString(shown)
		if line == "" || !strings.Contains(words(o.stderr), words(line)) {
			t.Errorf("the README has %q for %q, and the command printed:\n%s", line, start, o.stderr)
		}
	}
	if lines := strings.Count(o.stderr, "\n"); lines > 30 {
		t.Errorf("%d lines are over a screen", lines)
	}
}

func TestSections(t *testing.T) {
	t.Parallel()
	path := testkit.Path("testdata/golden/shop.trace")
	headings := regexp.MustCompile(`(?m)^(\w+).*\n-+$`)
	var got []string
	for _, match := range headings.FindAllStringSubmatch(succeed(t, "report", path, "--section", "exhaustion,summary"), -1) {
		got = append(got, match[1])
	}
	testkit.Equal(t, "headings", slices.DeleteFunc(got, func(h string) bool { return h == "Warnings" }), "[Summary Slab]")
	keys := maps.Keys(decode[map[string]json.RawMessage](t, "report", path, "--section", "growers"))
	testkit.Equal(t, "keys", slices.Sorted(keys), "[growers missing process smalloc warnings]")
	testkit.Contains(t, succeed(t, "report", path, "--section", "lost"), "--find-leaks")
	testkit.Contains(t, run(t, heaptape, "report", path, "--section", "leeks").stderr, `"leeks"`, "growth")
}

func TestATerminalGetsColourAndItsWidth(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "script", "stty")
	report := shell.Join([]string{heaptape, "report", testkit.Path("testdata/examples/simd-json.tape.zst")})
	for variable, hasColour := range map[string]bool{"NO_COLOR=": true, "NO_COLOR=1": false} {
		text, err := exec.Command("env", variable, "TERM=xterm", "SHELL=/bin/sh", "script", "-qec", "stty cols 70 rows 24; "+report+" 2>/dev/null", "/dev/null").Output()
		plain, widest := regexp.MustCompile("\x1b\\[[\\d;]*m|\r").ReplaceAllString(string(text), ""), 0
		for line := range strings.SplitSeq(plain, "\n") {
			widest = max(widest, utf8.RuneCountInString(line))
		}
		testkit.Equal(t, variable, []any{err, strings.Contains(string(text), "\x1b["), widest}, []any{nil, hasColour, 70})
	}
}
