package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func fenced(text, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(text, -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

func manual() []string {
	pages, _ := filepath.Glob(testkit.Path("docs/*.md"))
	return append(pages, testkit.Path("README.md"), testkit.Path("testdata/examples/README.md"))
}

// Every block marked as sh runs, in a directory that has the files that the examples speak of.
func TestExamplesInTheManualRun(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	app := testkit.Compile(t, "known.c")
	recorded := contents(t, record(t, app).path)
	for _, page := range manual() {
		for _, block := range fenced(contents(t, page), "sh") {
			t.Run(filepath.Base(page), func(t *testing.T) {
				t.Parallel()
				script := strings.NewReplacer("go run ./cmd/heaptape", "heaptape", "go test", ": go test").Replace(block)
				command := prepare(t, "env", "PATH="+filepath.Dir(heaptape)+":"+os.Getenv("PATH"), "sh", "-ec", script+"wait")
				files := map[string]string{"server": "#!/bin/sh\nfor i in $(seq 80); do sleep 0.1; done",
					"old.tape.zst": recorded, "web1.tape.zst": recorded, "more/a.tape.zst": recorded, "blocks/.keep": "",
					"new.tape.zst": "heaptape-text 1\nmalloc size=8 addr=1\nfree addr=1\nend\n", "app": contents(t, app)}
				if !strings.Contains(block, "-o app.tape.zst -- ") {
					files["app.tape.zst"] = recorded
				}
				for name, text := range files {
					os.MkdirAll(filepath.Dir(filepath.Join(command.Dir, name)), 0o755)
					os.WriteFile(filepath.Join(command.Dir, name), []byte(text), 0o755)
				}
				for _, name := range []string{"testdata", "examples", "internal"} {
					os.Symlink(testkit.Path(name), filepath.Join(command.Dir, name))
				}
				o := finish(t, command)
				if o.status != 0 {
					t.Errorf("%s%s", block, o.stderr)
				}
				if filepath.Base(page) == "walk-throughs.md" { // what its text then quotes must have been printed
					_, after, _ := strings.Cut(contents(t, page), block)
					after, _, _ = strings.Cut(after, "\n## ")
					for _, quoted := range regexp.MustCompile(`"([^"]+)"`).FindAllStringSubmatch(after, -1) {
						testkit.Contains(t, o.stdout, quoted[1])
					}
				}
			})
		}
	}
	text := regexp.MustCompile("(?s)heaptape-text 1\n.*?end\n").FindString(contents(t, testkit.Path("docs/format.md")))
	testkit.Equal(t, "the text form's example", reportOn(t, write(t, "x.txt", text)).Sites.Peak[0].Function, "main")
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	t.Parallel()
	for _, page := range manual() {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)#?([^):]*)\)`).FindAllStringSubmatch(contents(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil || link[2] != "" && !regexp.MustCompile(`(?im)^#+ `+strings.ReplaceAll(link[2], "-", ".")).MatchString(contents(t, target)) {
				t.Errorf("%s: %s leads nowhere", page, link[0])
			}
		}
	}
}

// These are also fixtures of format version 1, so their figures must never change.
func TestExampleTraces(t *testing.T) {
	t.Parallel()
	for name, want := range map[string][]any{
		"simd-json": {659192, 659191, 68, 11952102, 544, 1, "simd_json::Deserializer::from_slice_with_buffers"},
		"zebra":     {592346, 590343, 44901, 161443154, 78564489, 32, "wagyu_zcash_parameters::load_sapling_parameters"},
	} {
		path := testkit.Path("testdata/examples/" + name + ".tape.zst")
		r := reportOn(t, path)
		s := r.Summary
		testkit.Equal(t, name, []any{s.Allocs, s.Frees, s.Reallocs, s.PeakBytes, s.LeakedBytes, s.Threads, r.Sites.Peak[0].Function}, want)
		testkit.Equal(t, "complete", s.Complete, true)
		faultless(t, path)
	}
}

func TestEveryDesignVerifiesOnZebra(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	succeed(t, "replay", testkit.Path("testdata/examples/zebra.tape.zst"), "--verify", "--allocator", "smalloc,kingsley,pageslab,magazine,buddy")
}
