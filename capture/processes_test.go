package capture

import (
	"bufio"
	"bytes"
	"io"
	"os/exec"
	"syscall"
	"testing"

	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// handCollector returns a collector that no recorder drives, and the memory that it reads.
func handCollector(t *testing.T, out io.Writer) (*collector, *rings.Memory) {
	t.Helper()
	memory, err := rings.New(rings.Settings{Stacks: stacksModes[StacksOff], Clock: rings.Monotonic})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(memory.Close)
	memory.SwitchOn()
	c, err := newCollector(memory, trace.Origin{Format: "heaptape"}, out, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.output.close(true) })
	return c, memory
}

// announce tells a collector of a process that does not exist.
func announce(c *collector, number, parent rings.Number, pid uint32) {
	c.ProcessBegan(rings.Birth{Number: number, Parent: parent, PIDs: rings.PIDs{Own: pid, Namespace: 1, InProc: pid}})
}

func TestCollectorKeepsAStatusFromTheNextUserOfThePID(t *testing.T) {
	c, _ := handCollector(t, io.Discard)
	ending := func(id trace.ProcessID) []any {
		return []any{c.catalog.Process(id).Ending, c.catalog.Process(id).Status}
	}
	announce(c, 1, 0, 100)
	announce(c, 2, 1, 101)
	announce(c, 3, 1, 101) // found before the news that 2 was reaped

	c.Note(1, rings.Reaped{PID: 101, Latest: 2, Status: 7 << 8})
	testkit.Equal(t, "the first child", ending(2), []any{trace.Exited, 7})
	testkit.Equal(t, "the second, while it runs", ending(3), []any{trace.Unknown, 0})
	testkit.Equal(t, "the second is gone", c.processes[3].gone, false)

	c.Note(1, rings.Reaped{PID: 101, Latest: 3, Status: syscall.WaitStatus(syscall.SIGKILL)})
	testkit.Equal(t, "the first child, still", ending(2), []any{trace.Exited, 7})
	testkit.Equal(t, "the second, once reaped", ending(3), []any{trace.Signaled, 9})
}

// startIdle runs a program that has a ring by the time this returns, and waits until the test ends.
func startIdle(t *testing.T, memory *rings.Memory) {
	t.Helper()
	preload, err := launch.NewShim(nativeShim(t), memory)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { preload.Close() })
	command := exec.Command(testkit.Compile(t, "server.c"))
	preload.AddTo(command)
	in, _ := command.StdinPipe()
	out, _ := command.StdoutPipe()
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { in.Close(); command.Wait() })
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		t.Fatal(err)
	}
}

// Once a process has called exec, what /proc says of its pid may be about the next program.
func TestCollectorSamplesNoRSSDuringAnExec(t *testing.T) {
	var file bytes.Buffer
	c, memory := handCollector(t, &file)
	startIdle(t, memory)
	c.merger.Drain()
	defer c.finish()
	samplesSoFar := func() (count int) {
		c.sampleRSS()
		c.merger.Drain()
		c.output.flush()
		whole, err := testkit.Decode(file.Bytes())
		if err != nil {
			t.Fatal(err)
		}
		for _, e := range whole.Events {
			if e.Kind == trace.RSS {
				count++
			}
		}
		return count
	}

	pids := c.processes[1].pids
	news := rings.Exec{PID: pids.Own, Namespace: pids.Namespace, Latest: 1}
	c.Note(1, news)
	testkit.Equal(t, "samples during the exec", samplesSoFar(), 0)
	c.Note(1, rings.ExecFailed(news))
	testkit.Equal(t, "samples once it has failed", samplesSoFar(), 1)
}
