package plan

import (
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// Adding each task's own peak gives the most that any interleaving of a phase can hold.
func TestNoInterleavingExceedsThePeak(t *testing.T) {
	for seed := range uint64(5) {
		source, _ := blocks.Open(testkit.Encode(t, testkit.RandomCalls(seed, 300, 6, 24)), blocks.Selection{})
		s, _ := source.Survey()
		store, _ := Make(source, s, Options{})
		defer store.Close()
		var live, ceiling, reached int64
		for _, stored := range store.Batches {
			var batch Batch
			store.Load(stored, &batch)
			for i, task := range batch.Tasks {
				var net, high int64
				for _, o := range batch.Ops[task.First:][:task.Count] {
					switch o.Kind() {
					case protocol.OpAlloc, protocol.OpZeroed, protocol.OpRealloc:
						net += int64(o.Size)
					case protocol.OpFree, protocol.OpOldSize:
						net -= int64(o.Size)
					}
					if o.Kind() != protocol.OpRealloc {
						high = max(high, net)
					}
				}
				live, ceiling = live+net, ceiling+high
				if ceiling > int64(s.Peak+s.Peak/50+300) {
					t.Fatalf("a phase could hold %d bytes, and the peak is %d", ceiling, s.Peak)
				}
				if int(task.PhaseEnd) == i+1 {
					ceiling, reached = live, max(reached, live)
				}
			}
		}
		testkit.Equal(t, "a phase ends at the peak", reached >= int64(s.Peak), true)
	}
}

func TestWorkersOfEndedThreadsAreUsedAgain(t *testing.T) {
	var events []trace.Event
	for i := range uint64(protocol.MaxWorkers + 100) {
		thread := trace.ThreadID(i + 1)
		events = append(events,
			trace.Event{Kind: trace.Malloc, Thread: thread, Addr: 8 * (i + 1), Size: 8},
			trace.Event{Kind: trace.ThreadEnd, Thread: thread})
	}
	source, _ := blocks.Open(testkit.Encode(t, events), blocks.Selection{})
	s, _ := source.Survey()
	store, err := Make(source, s, Options{})
	if err != nil {
		t.Fatal(err)
	}
	store.Close()
}
