package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/internal/testkit"
)

var update = flag.Bool("update", false, "rewrite the files in testdata/golden; read the difference before committing it")

// Each command's whole output is held to a file, so that no figure or sentence changes unnoticed.
func TestGoldenOutputs(t *testing.T) {
	t.Parallel()
	for name, command := range map[string]string{
		"shop.txt":          "report shop.trace",
		"shop.md":           "report shop.trace --format markdown",
		"shop.json":         "report shop.trace --format json",
		"shop-narrowed.txt": "report shop.trace --thread worker --from 20us --grower-target off --top 2",
		"shop-profile.txt":  "pprof shop.trace -o -",
		"shop-tune.txt":     "tune shop.trace --runs 0",
		"shop-diff.txt":     "diff shop.trace faulty.trace",
		"faulty-check.txt":  "check faulty.trace",
		"faulty-check.json": "check faulty.trace --format json",
		"faulty.txt":        "report faulty.trace",
		// With no files at hand, names come from the trace alone, on any machine.
		"zebra.txt":          "report ../examples/zebra.tape.zst --sysroot .",
		"zebra-tune.txt":     "tune ../examples/zebra.tape.zst --sysroot . --runs 0",
		"simd-json.txt":      "report ../examples/simd-json.tape.zst --sysroot .",
		"simd-json-tune.txt": "tune ../examples/simd-json.tape.zst --sysroot . --runs 0 --layout 7.6",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			process := prepare(t, append([]string{heaptape}, strings.Fields(command)...)...)
			process.Dir = testkit.Path("testdata/golden")
			o := finish(t, process)
			if o.status == 2 {
				t.Fatal(o.stderr)
			}
			got, path := readable(t, name, o.stdout), process.Dir+"/"+name
			if *update {
				os.WriteFile(path, []byte(got), 0o644)
			}
			sameLines(t, got, contents(t, path))
		})
	}
}

// readable turns a profile into text, and keeps each moment of a timeline to one line.
func readable(t *testing.T, name, output string) string {
	if strings.Contains(name, "profile") {
		p, err := profile.ParseData([]byte(output))
		if err != nil {
			t.Fatal(err)
		}
		return p.String()
	}
	before, timeline, found := strings.Cut(output, `"timeline":`)
	if !found {
		return output
	}
	var moments bytes.Buffer
	if err := json.Compact(&moments, []byte(`{"timeline":`+timeline)); err != nil {
		t.Fatal(err)
	}
	return before + strings.ReplaceAll(moments.String()[1:], "},{", "},\n{") + "\n"
}

func sameLines(t *testing.T, got, want string) {
	t.Helper()
	gotLines, wantLines := strings.Split(got+"\n(the end)", "\n"), strings.Split(want+"\n(the end)", "\n")
	for i := range min(len(gotLines), len(wantLines)) {
		if gotLines[i] != wantLines[i] {
			testkit.Equal(t, fmt.Sprint("line ", i+1, " (-update rewrites the file)"), gotLines[i], wantLines[i])
			return
		}
	}
}
