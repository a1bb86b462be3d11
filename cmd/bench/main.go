// Command bench makes the measurements that docs/performance.md quotes, and prints them as
// Markdown tables. Run it from the repository's root on a quiet machine:
//
//	go run ./cmd/bench [-runs N] [-only WORKLOAD] [BENCHMARK...]
package main

import (
	"bytes"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/workload"
)

var benchmarks = []struct {
	name string
	run  func(*bench)
}{
	{"record", (*bench).record},
	{"drain", (*bench).drain},
	{"sample", (*bench).sample},
	{"instructions", (*bench).instructions},
	{"forever", (*bench).forever},
	{"leaks", (*bench).leaks},
	{"attach", (*bench).attach},
	{"startup", (*bench).startup},
	{"memory", (*bench).memory},
	{"check", (*bench).check},
	{"report", (*bench).report},
	{"scaling", (*bench).scaling},
	{"tune", (*bench).tune},
	{"core", (*bench).core},
	{"allocators", (*bench).allocators},
	{"designs", (*bench).designs},
	{"prediction", (*bench).prediction},
	{"parts", (*bench).parts},
	{"advice", (*bench).advice},
	{"smalloc", (*bench).smalloc},
	{"rust", (*bench).rust},
}

type bench struct {
	directory string
	heaptape  string
	runs      int
	only      string
}

func main() {
	log.SetFlags(0)
	b := &bench{}
	flag.IntVar(&b.runs, "runs", 5, "interleaved runs of each command")
	flag.StringVar(&b.only, "only", "", "take only the workloads whose names hold this")
	flag.Parse()
	chosen := flag.Args()
	var names []string
	for _, benchmark := range benchmarks {
		names = append(names, benchmark.name)
	}
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			log.Fatalf("no benchmark is called %q; there are: %s", name, strings.Join(names, ", "))
		}
	}
	b.directory = must(os.MkdirTemp("", "heaptape-bench"))
	defer os.RemoveAll(b.directory)
	b.heaptape = b.path("heaptape")
	execute("env", "CGO_ENABLED=0", "go", "build", "-o", b.heaptape, "./cmd/heaptape")
	execute(b.recording("warm", []string{"true"})...) // builds the shim
	for _, benchmark := range benchmarks {
		if len(chosen) == 0 || slices.Contains(chosen, benchmark.name) {
			fmt.Printf("\n## %s\n\n", benchmark.name)
			benchmark.run(b)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func (b *bench) path(name string) string { return filepath.Join(b.directory, name) }

// A cost is what one command took, with its descendants.
type cost struct{ wall, cpu time.Duration }

func execute(words ...string) cost {
	c, _ := watch(words, func(int) {})
	return c
}

// watch runs a command, calls started with its pid, and returns its cost and its output.
func watch(words []string, started func(pid int)) (cost, []byte) {
	command := exec.Command(words[0], words[1:]...)
	command.Env = append(os.Environ(), workload.Environment...)
	var output, complaints bytes.Buffer
	command.Stderr = &complaints
	if slices.Contains(words, "json") {
		command.Stdout = &output
	}
	start := time.Now()
	must(0, command.Start())
	started(command.Process.Pid)
	if err := command.Wait(); err != nil {
		log.Fatalf("%s: %v\n%s", strings.Join(words, " "), err, &complaints)
	}
	return cost{time.Since(start), command.ProcessState.UserTime() + command.ProcessState.SystemTime()}, output.Bytes()
}

// peakOf runs a command and samples its own process's status until it ends, for a key's largest
// size. The kernel's figure at exit would be no lower than our own, which a child inherits.
func peakOf(words []string, key string) (peak uint64) {
	watch(words, func(pid int) {
		for size := uint64(1); size > 0; time.Sleep(time.Millisecond) {
			size = procfs.Status(pid).Bytes(key)
			peak = max(peak, size)
		}
	})
	return peak
}

// interleave runs the commands in turn, over and over, and returns each one's least cost. Other
// work on the machine only ever adds time, so the least varies far less than the median.
func (b *bench) interleave(runs int, commands ...[]string) []cost {
	least := make([]cost, len(commands))
	for run := range runs {
		for i, command := range commands {
			c := execute(command...)
			if run > 0 {
				c = cost{min(c.wall, least[i].wall), min(c.cpu, least[i].cpu)}
			}
			least[i] = c
		}
	}
	return least
}

func header(cells ...string) {
	row(cells...)
	fmt.Println("| --- |" + strings.Repeat(" ---: |", len(cells)-1))
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func ratio[N time.Duration | uint64 | float64](a, b N) string {
	return fmt.Sprintf("%.2f", float64(a)/float64(b))
}

// workloads visits the real programs and, if asked, the loops.
func (b *bench) workloads(loops bool, visit func(name string, command []string)) {
	for _, name := range slices.Concat(workload.Real, workload.Harder) {
		if strings.Contains(name, b.only) {
			visit(name, must(workload.Command(name, b.directory, 100)))
		}
	}
	for _, threads := range []int{1, 2, 16} {
		if name := fmt.Sprintf("loop × %d", threads); loops && strings.Contains(name, b.only) {
			visit(name, must(workload.Loop(b.directory, threads, 10_000_000)))
		}
	}
}

// recording returns the command that records another to the named trace.
func (b *bench) recording(trace string, command []string, flags ...string) []string {
	return slices.Concat([]string{b.heaptape, "record", "--force", "-o", b.path(trace)}, flags, []string{"--"}, command)
}

// heaptracking writes the named trace with ".zst" added.
func (b *bench) heaptracking(trace string, command []string) []string {
	return slices.Concat([]string{"heaptrack", "-o", b.path(trace)}, command)
}
