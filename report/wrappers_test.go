package report

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/internal/testkit"
)

// A program is a trace in the making. A frame is "function" or "function:call"; one that starts
// with ? has no name.
type program struct {
	text             strings.Builder
	locations, stack map[string]int
	blocks           int
}

func (p *program) malloc(size int, frames ...string) {
	if p.blocks == 0 {
		p.locations, p.stack = map[string]int{}, map[string]int{}
		p.text.WriteString("module 1 path=\"/no/such/libx.so\"\nmodule 2 path=\"/no/such/app\"\n")
	}
	caller := 0
	for i, frame := range slices.Backward(frames) {
		if p.locations[frame] == 0 {
			id, module := len(p.locations)+1, 1
			if frame == "main" {
				module = 2
			}
			p.locations[frame] = id
			fmt.Fprintf(&p.text, "location %d module=%d address=%d\n", id, module, 1<<46+id)
			if name, _, _ := strings.Cut(frame, ":"); name[0] != '?' {
				fmt.Fprintf(&p.text, "symbol %d module=%d start=%d size=1 name=%q\n", strings.Count(p.text.String(), "\nsymbol ")+1, module, 1<<46+id, name)
			}
		}
		key := strings.Join(frames[i:], " ")
		if p.stack[key] == 0 {
			p.stack[key] = len(p.stack) + 1
			fmt.Fprintf(&p.text, "stack %d location=%d caller=%d\n", p.stack[key], p.locations[frame], caller)
		}
		caller = p.stack[key]
	}
	p.blocks++
	fmt.Fprintf(&p.text, "malloc stack=%d size=%d addr=%d\n", caller, size, p.blocks)
}

func (p *program) report(t *testing.T, options Options) *Report {
	return build(t, testkit.Text(p.text.String()), options)
}

// served has some callers, user0 and on, call through the same frames 20 times each.
func served(callers int, size func(caller int) int, frames ...string) *program {
	p := &program{}
	for caller := range callers {
		for range 20 {
			p.malloc(size(caller), append(slices.Clone(frames), fmt.Sprint("user", caller), "main")...)
		}
	}
	return p
}

func byCaller(caller int) int { return 24 * (caller + 1) }

func TestWrappersAreToldFromOwners(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	choosy, withHeader, oneUser := &program{}, served(8, byCaller, "table:1"), &program{}
	for caller := range 8 {
		choosy.malloc(100<<(caller%4), fmt.Sprint("node:", caller%4), fmt.Sprint("user", caller))
		withHeader.malloc(64, "table:2", fmt.Sprint("user", caller), "main")
		oneUser.malloc(byCaller(caller), "load", fmt.Sprint("main:", caller))
	}
	for name, c := range map[string]struct {
		program *program
		site    string
	}{
		"each caller has its size":     {served(8, byCaller, "grab"), "user7"},
		"each caller has its range":    {served(8, func(c int) int { return (100 + random.IntN(100)) << c }, "grab"), "user7"},
		"it has no name":               {served(8, byCaller, "?grab"), "user7"},
		"it is in layers":              {served(8, byCaller, "?inner", "?outer"), "user7"},
		"it always asks for one size":  {served(8, func(int) int { return 48 }, "node"), "node"},
		"its sizes come from data":     {served(8, func(int) int { return 1 + random.IntN(5000) }, "line"), "line"},
		"it has few callers":           {served(3, byCaller, "matrix"), "matrix"},
		"one caller is unusual":        {served(8, func(c int) int { return 48 << (c / 7 * 5) }, "node"), "node"},
		"its one caller is a wrapper":  {served(8, byCaller, "parse", "api"), "parse"},
		"it chooses among its sizes":   {choosy, "node"},
		"it adds a block of its own":   {withHeader, "table"},
		"one function makes the calls": {oneUser, "load"},
	} {
		testkit.Equal(t, name, c.program.report(t, Options{}).Sites.Peak[0].Function, c.site)
	}
}

func TestWrappersAreListedAndCanBeKept(t *testing.T) {
	p := served(8, byCaller, "xmalloc", "grab")
	r := p.report(t, Options{})
	testkit.Equal(t, "skipped", []any{r.Sites.Wrappers, r.Sites.Peak[0].Via}, []any{[]Wrapper{{"grab", 8, 160}}, "grab"})
	for _, kept := range []string{"grab", "xmalloc"} {
		r := p.report(t, Options{NoSkip: []*regexp.Regexp{regexp.MustCompile(kept)}})
		testkit.Equal(t, "with --no-skip", []any{r.Sites.Peak[0].Function, len(r.Sites.Wrappers)}, []any{kept, 0})
	}

	// The first trace has too few callers to show the wrapper.
	d := Diff(served(3, byCaller, "xmalloc", "grab").report(t, Options{}), r)
	testkit.Equal(t, "sites that changed", len(d.Sites), 5)
}

func TestANamelessSiteHasItsNearestNamedCaller(t *testing.T) {
	r := served(1, byCaller, "?a", "?b").report(t, Options{})
	testkit.Equal(t, "caller", r.Sites.Peak[0].NamedCaller, "user0")
	testkit.Contains(t, r.Findings[0], "(under user0)")
	testkit.Equal(t, "of a site with a name", served(1, byCaller, "a").report(t, Options{}).Sites.Peak[0].NamedCaller, "")
}

func TestWholeStacks(t *testing.T) {
	r := served(3, byCaller, "xmalloc", "matrix").report(t, Options{Stacks: regexp.MustCompile("^matrix$"), Top: 2})
	var got []string
	for _, s := range r.Stacks {
		got = append(got, fmt.Sprint(s.PeakBytes, " ", s.Frames[0].Function, " ", s.Frames[2].Function, " ", len(s.Frames)))
	}
	testkit.Equal(t, "stacks", got, []string{"1440 xmalloc user2 4", "960 xmalloc user1 4"})
	testkit.Contains(t, strings.Join(r.Warnings, " "), "2 of 3 stacks")
}

func TestProfilesStartAtTheSiteAndHaveValidMappings(t *testing.T) {
	for keep, leaf := range map[bool]string{false: "user0", true: "xmalloc"} {
		var file bytes.Buffer
		served(8, byCaller, "xmalloc", "grab").report(t, Options{KeepPlumbing: keep}).WriteProfile(&file, "")
		p, err := profile.Parse(&file)
		if err != nil {
			t.Fatal(err)
		}
		testkit.Equal(t, "leaf", p.Sample[0].Location[0].Line[0].Function.Name, leaf)
		testkit.Equal(t, "mappings", []any{p.Mapping[0].ID, p.Mapping[0].File, p.Mapping[1].ID}, []any{1, "/no/such/app", 2})
		for _, l := range p.Location {
			if l.Address < l.Mapping.Start || l.Address >= l.Mapping.Limit {
				t.Errorf("%#x is outside %+v", l.Address, l.Mapping)
			}
		}
	}
}

func TestScriptFunctionsOfOneNameStayApart(t *testing.T) {
	text := "module 1 path=\"/tmp/perf-1.map\"\n"
	for i, name := range []string{"py::load:/p/a/__init__.py", "py::load:/p/b/__init__.py", "py::save:/p/a/__init__.py", "JS:* /p/x.js:3:1"} {
		text += fmt.Sprintf("location %[1]d module=1 address=%[1]d\nstack %[1]d location=%[1]d\nsymbol %[1]d module=1 start=%[1]d size=1 name=%[2]q\n", i+1, name)
		text += fmt.Sprintf("malloc stack=%[1]d size=%[2]d addr=%[1]d\n", i+1, 9-i)
	}
	var names []string
	for _, site := range build(t, testkit.Text(text), Options{}).Sites.Peak {
		names = append(names, site.Function)
	}
	testkit.Equal(t, "sites", strings.Join(names, "; "), "load in a/__init__.py; load in b/__init__.py; save; (anonymous) in x.js")
}
