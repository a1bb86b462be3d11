package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/internal/workload"
)

// attach times programs that wait for their input to end before they work, from then until they end.
func (b *bench) attach() {
	header("Workload", "Plain", "Added ns per call, `record`", "`attach`", "Time, `attach` / `record`", "After detaching ×")
	b.workloads(true, func(name string, command []string) {
		switch last := len(command) - 1; {
		case name == "perl":
			command[last] = "<STDIN>; " + command[last]
		case name == "python3":
			command[last] = "import sys; sys.stdin.read(); " + command[last]
		case strings.HasPrefix(name, "loop"):
			command = append(command, "wait")
		default:
			return
		}
		var plain, recorded, attached, detached []time.Duration
		for range b.runs {
			plain = append(plain, b.afterInput(command, nil))
			recorded = append(recorded, b.afterInput(b.recording("ours", command), nil))
			attached = append(attached, b.afterInput(command, []string{"--duration=1h"}))
			detached = append(detached, b.afterInput(command, []string{"--duration=1ms"}))
		}
		calls, _ := b.count("ours")
		added := func(times []time.Duration) string {
			return units.Short(float64(slices.Min(times)-slices.Min(plain)) / float64(calls))
		}
		row(name, units.Duration(slices.Min(plain)), added(recorded), added(attached),
			ratio(slices.Min(attached), slices.Min(recorded)), ratio(slices.Min(detached), slices.Min(plain)))
	})
}

// afterInput attaches first, if it is given flags for that.
func (b *bench) afterInput(words, attachFlags []string) time.Duration {
	const toSettle = 200 * time.Millisecond
	command := exec.Command(words[0], words[1:]...)
	command.Env = append(os.Environ(), workload.Environment...)
	in, out := must(command.StdinPipe()), must(command.StdoutPipe())
	must(0, command.Start())
	defer command.Wait()
	time.Sleep(toSettle)
	if attachFlags != nil {
		attach := exec.Command(b.heaptape, append([]string{"attach", "--force", "-o", b.path("attached"), fmt.Sprint(command.Process.Pid)}, attachFlags...)...)
		said := must(attach.StderrPipe())
		must(0, attach.Start())
		defer func() { must(0, attach.Wait()) }()
		must(bufio.NewReader(said).ReadString('\n'))
		time.Sleep(toSettle)
	}
	start := time.Now()
	in.Close()
	io.Copy(io.Discard, out)
	return time.Since(start)
}
