package main

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/internal/workload"
	"github.com/heaptape/heaptape/report"
)

var valgrindsLost = regexp.MustCompile(`(?s)definitely lost: ([\d,]+).*indirectly lost: ([\d,]+)`)

// leaks runs memcheck only once, as that takes minutes. Ours is the time to record and to report.
func (b *bench) leaks() {
	header("Workload", "Lost directly, indirectly", "memcheck's", "Added by the scan", "Whole run", "memcheck", "Ours / theirs")
	compare := func(name string, command []string) {
		costs := b.interleave(b.runs, b.recording("ours", command), b.recording("ours", command, "--find-leaks"), []string{b.heaptape, "report", b.path("ours")})
		lost := result[report.Report](b, "report", b.path("ours")).Lost
		memcheck := exec.Command("valgrind", slices.Concat([]string{"--leak-check=full"}, command)...)
		var said bytes.Buffer
		memcheck.Env, memcheck.Stderr = append(os.Environ(), workload.Environment...), &said
		start := time.Now()
		must(0, memcheck.Run())
		theirs, ours, found := time.Since(start), costs[1].wall+costs[2].wall, "0; 0"
		if match := valgrindsLost.FindStringSubmatch(said.String()); match != nil {
			found = match[1] + "; " + match[2]
		}
		row(name, units.Count(lost.DirectBytes)+"; "+units.Count(lost.IndirectBytes), found, units.Duration(max(0, costs[1].wall-costs[0].wall)),
			units.Duration(ours), units.Duration(theirs), ratio(ours, theirs))
	}
	if name := "10 million blocks"; strings.Contains(name, b.only) {
		compare(name, must(workload.Tree(b.directory, 10_000_000)))
	}
	for _, name := range workload.Real {
		if strings.Contains(name, b.only) {
			compare(name, must(workload.Command(name, b.directory, 30)))
		}
	}
}
