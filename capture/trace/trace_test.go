package trace_test

import (
	"bytes"
	"math"
	"os"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func fullCatalog() *trace.Catalog {
	return &trace.Catalog{
		Origin:     trace.Origin{Format: "heaptape", Lacks: trace.NoTimes, Started: 12345},
		Processes:  []trace.Process{{PID: 7, Command: []string{"a b", "", "\"\n\x1b\xff"}}, {PID: 8, Parent: 1, Start: 3}},
		Threads:    []trace.Thread{{Process: 1, TID: 7, Name: "main"}, {Process: 1, TID: 9}, {Process: 1}, {Process: 2, TID: 8}},
		Modules:    []trace.Module{{Path: "/bin/a", BuildID: "abcd"}},
		Locations:  []trace.Location{{Module: 1, Address: 0x1010}, {Address: math.MaxUint64}},
		Stacks:     []trace.Stack{{Location: 1}, {Caller: 1, Location: 2}},
		Symbols:    []trace.Symbol{{Module: 1, Start: 0x1000, Size: 0x20, Name: "f", File: "f.c", Line: 3}},
		Warnings:   []trace.Warning{{Text: "a doubt"}},
		Cuts:       []trace.Cut{{Stack: 1, Reason: trace.CutByRule}},
		Omissions:  []trace.Omission{{Process: 1, Cause: trace.UnseenAllocator}, {Process: 2, Cause: trace.Bypassed}},
		Touches:    []trace.Touch{{Thread: 2, Time: 5, Size: 1 << 30, Written: 4096}},
		Footprints: []trace.Footprint{{Process: 1, Allocator: "glibc", PeakAnonymous: 1 << 20, Samples: 3, PeakHeap: 1 << 19, Settings: []string{"arena_max=2"}, CPUs: 4}},
		Censuses:   []trace.Census{{Process: 1, Time: 7, PageSize: 4096, FileBytes: 1, StackBytes: 2, OtherBytes: 3, Mappings: []uint64{1, 8192}, Pages: []uint64{1 << 30, 5, 0, 1}}},
		Controls:   []trace.Control{{Process: 1, Time: 3, Parameter: -3, Value: 65536}},
	}
}

// sample writes some events, flushing now and then, and returns the file's size at each flush.
func sample(t testing.TB, count, perChunk int) (file []byte, want testkit.Trace, flushed []int) {
	want.Catalog, want.Events = fullCatalog(), testkit.RandomCalls(1, count, 3, 20)
	last := want.Events[count-1].Time
	want.Events = append(want.Events,
		trace.Event{Kind: trace.Memalign, Thread: 4, Stack: 2, Time: last, Addr: math.MaxUint64, Size: math.MaxUint64, Align: 3},
		trace.Event{Kind: trace.Resizing, Thread: 4, Stack: 1, Time: last, Addr: 1<<63 + 5},
		trace.Event{Kind: trace.Gap, Thread: 4, Time: last}, trace.Event{Kind: trace.RSS, Thread: 4, Time: last, Size: 9},
		trace.Event{Kind: trace.ThreadEnd, Thread: 4, Time: math.MaxInt64})
	var out bytes.Buffer
	w := trace.NewWriter(&out, want.Catalog)
	for i := range want.Events {
		if err := w.Write(want.Events[i]); err != nil {
			t.Fatal(err)
		}
		want.Events[i].Position = uint64(i + 1)
		if (i+1)%perChunk == 0 {
			w.Flush()
			flushed = append(flushed, out.Len())
		}
	}
	want.Threads[1].Name, want.Processes[0].Ending, want.Processes[0].Status = "renamed", trace.Signaled, 9
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	want.Complete, want.Warnings = true, []string{"the trace was recorded with no times", "a doubt"}
	return out.Bytes(), want, flushed
}

func mustDecode(t *testing.T, file []byte) testkit.Trace {
	t.Helper()
	whole, err := testkit.Decode(file)
	if err != nil {
		t.Fatal(err)
	}
	return whole
}

func dump(t *testing.T, file []byte) []byte {
	t.Helper()
	var text bytes.Buffer
	reader, err := trace.NewReader(bytes.NewReader(file))
	if err != nil || trace.WriteText(&text, reader) != nil {
		t.Fatal("cannot dump:", err)
	}
	return text.Bytes()
}

func TestBinaryAndTextRoundTrips(t *testing.T) {
	file, want, _ := sample(t, 30_000*testkit.Effort, 29_000*testkit.Effort)
	if !reflect.DeepEqual(mustDecode(t, file), want) {
		t.Fatal("the binary form read back differently")
	}
	fromText := mustDecode(t, dump(t, file))
	for i := range fromText.Events {
		fromText.Events[i].Position = uint64(i + 1) // it was the line
	}
	if !reflect.DeepEqual(fromText, want) {
		t.Fatal("the text form read back differently")
	}
}

func TestZstdAcceptsIt(t *testing.T) {
	testkit.Need(t, "zstd")
	file, want, _ := sample(t, 5000, 2000)
	command := exec.Command("zstd", "-dc")
	command.Stdin = bytes.NewReader(file)
	plain, err := command.Output()
	if err != nil || !reflect.DeepEqual(mustDecode(t, plain), want) {
		t.Fatal("it does not survive zstd -d:", err)
	}
}

func TestCutAtAnyByteGivesTheWholeChunks(t *testing.T) {
	perChunk := 12 * testkit.Effort
	file, want, flushed := sample(t, 4*perChunk, perChunk)
	for size := 1; size < len(file); size++ {
		chunks := 0
		for chunks < len(flushed) && flushed[chunks] <= size {
			chunks++
		}
		got := mustDecode(t, file[:size])
		// A chunk that lacks only the end of its frame's checksum may count as whole.
		n := len(got.Events)
		if got.Complete || n < perChunk*chunks || n > perChunk*(chunks+1) || !slices.Equal(got.Events, want.Events[:n]) {
			t.Fatalf("cut at %d of %d: complete %v, %d events", size, len(file), got.Complete, n)
		}
		testkit.Contains(t, strings.Join(got.Warnings, " "), "stops short")
	}
}

func TestNoFlippedBitGoesUnnoticed(t *testing.T) {
	file, want, _ := sample(t, 60, 30)
	for bit := 0; bit < 8*len(file); bit += max(7/testkit.Effort, 1) {
		file[bit/8] ^= 1 << (bit % 8)
		// A few bits of a zstd frame's header mean nothing.
		if got, err := testkit.Decode(file); err == nil && got.Complete && !reflect.DeepEqual(got, want) {
			t.Fatalf("flipping bit %d changed the trace silently", bit)
		}
		file[bit/8] ^= 1 << (bit % 8)
	}
}

// The fixture is a recording of testdata/programs/known.c, whose calls can be counted there.
func TestVersion1Fixture(t *testing.T) {
	whole := testkit.Read(t, testkit.Path("testdata/traces/v1.tape.zst"))
	counts := map[trace.Kind]int{}
	for _, e := range whole.Events {
		counts[e.Kind]++
	}
	testkit.Equal(t, "calls",
		[]int{counts[trace.Malloc], counts[trace.Calloc], counts[trace.Memalign], counts[trace.Realloc], counts[trace.Free]},
		[]int{3 + 500 + 1 + 50 + 1 + 1, 2, 5, 10 + 2 + 4, 500 + 1 + 50 + 8 + 1})
	text, _ := os.ReadFile(testkit.Path("testdata/traces/v1.txt"))
	file, _ := os.ReadFile(testkit.Path("testdata/traces/v1.tape.zst"))
	testkit.Equal(t, "complete, and dumps as it did", []bool{whole.Complete, bytes.Equal(dump(t, file), text)}, []bool{true, true})
}
