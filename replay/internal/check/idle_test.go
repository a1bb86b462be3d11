package check

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// shortProcesses gives the lines of processes, numbered from first, that each leave 20 blocks and end.
// An ending of 1 is trace.Exited.
func shortProcesses(first, count int, ending string) string {
	var text strings.Builder
	for id := first; id < first+count; id++ {
		fmt.Fprintf(&text, "process %d%s\nthread %[1]d process=%[1]d\n", id, ending)
		for block := range 20 {
			fmt.Fprintf(&text, "malloc thread=%d addr=%d size=8\n", id, (block+1)<<12)
		}
		fmt.Fprintf(&text, "thread-end thread=%d\n", id)
	}
	return text.String()
}

func TestEndedProcessesAreLetGo(t *testing.T) {
	for ending, most := range map[string]int{" ending=1": 0, "": idleBytes / (12 << 10)} {
		reader, err := trace.NewReader(testkit.Text(shortProcesses(1, 1000, ending)))
		if err != nil {
			t.Fatal(err)
		}
		defer reader.Close()
		c := &Checker{}
		eachBatch(reader, func(b *batch) { c.checkBatch(b) })
		held := len(c.idle.byProcess)
		for _, heap := range c.heaps {
			if heap != nil {
				held++
			}
		}
		if reader.Err() != nil || held > most {
			t.Errorf("with %q, %d heaps are held: %v", ending, held, reader.Err())
		}
	}
}

// Process 1 frees one block rightly and one pointer wrongly, long after its first thread has ended.
func TestAProcessMayOutliveAThread(t *testing.T) {
	const start = "process 1\nthread 1 process=1\nmalloc addr=0x1000 size=8\n"
	for _, c := range []struct {
		name, threadEnd, othersEnding string
		faults, warnings              int
	}{
		{"its heap is kept", "thread-end\n", " ending=1", 1, 0},
		{"its heap is crowded out", "thread-end\n", "", 0, 1},
		{"its thread runs on", "", "", 1, 0},
	} {
		end := "thread 1002 process=1\nfree thread=1002 addr=0x1000\nfree thread=1002 addr=0x9000"
		v, err := Trace(testkit.Text(start+c.threadEnd+shortProcesses(2, 1000, c.othersEnding)+end), Options{})
		if err != nil {
			t.Fatal(err)
		}
		testkit.Equal(t, c.name, []int{int(v.FaultCount), len(v.Warnings)}, []int{c.faults, c.warnings})
	}
}

func TestOnlyTheLastThreadsEndCounts(t *testing.T) {
	catalog := &trace.Catalog{Processes: []trace.Process{{Ending: trace.Exited}}, Threads: []trace.Thread{{Process: 1}, {Process: 1}}}
	var threads census
	threads.begin(catalog)
	ends := []trace.Event{{Kind: trace.ThreadEnd, Thread: 1}, {Kind: trace.ThreadEnd, Thread: 1}, {Kind: trace.ThreadEnd, Thread: 2}}
	testkit.Equal(t, "after one thread has ended twice", len(threads.end(catalog, ends[:2], nil)), 0)
	testkit.Equal(t, "after the other", threads.end(catalog, ends[2:], nil), []threadless{{1, true}})
}
