package trace_test

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

var (
	oneCall       = trace.Event{Kind: trace.Malloc, Thread: 1, Stack: 2, Addr: 0x10, Size: 1}
	longestString = strings.Repeat("x", 1<<20)
)

// checkRefusal writes a chunk, and another that spoil makes unsound. Only the first may reach the file.
func checkRefusal(t *testing.T, cause string, spoil func(*trace.Catalog, *trace.Writer)) {
	t.Helper()
	var file bytes.Buffer
	catalog := fullCatalog()
	w := trace.NewWriter(&file, catalog)
	if err := cmp.Or(w.Write(oneCall), w.Flush(), w.Write(oneCall)); err != nil {
		t.Fatal(err)
	}
	spoil(catalog, w)
	for _, err := range []error{w.Close(), w.Flush(), w.Write(oneCall)} {
		testkit.Contains(t, fmt.Sprint(err), cause)
	}
	got := mustDecode(t, file.Bytes())
	testkit.Equal(t, cause+": events, and complete", []any{len(got.Events), got.Complete}, []any{1, false})
}

func deepen(c *trace.Catalog, frames int) {
	for range frames {
		c.Stacks = append(c.Stacks, trace.Stack{Caller: trace.StackID(len(c.Stacks)), Location: 1})
	}
}

func TestWriterRefusesUnsoundCatalogs(t *testing.T) {
	for cause, spoil := range map[string]func(*trace.Catalog){
		"process 2 refers":  func(c *trace.Catalog) { c.Processes[1].Parent = 2 },
		"thread 5 refers":   func(c *trace.Catalog) { c.Threads = append(c.Threads, trace.Thread{Process: 3}) },
		"thread 2 refers":   func(c *trace.Catalog) { c.Threads[1].Process = 0 },
		"location 3 refers": func(c *trace.Catalog) { c.Locations = append(c.Locations, trace.Location{Module: 2}) },
		"stack 3 refers":    func(c *trace.Catalog) { c.Stacks = append(c.Stacks, trace.Stack{Caller: 3, Location: 1}) },
		"symbol 2 refers":   func(c *trace.Catalog) { c.Symbols = append(c.Symbols, trace.Symbol{Module: 2}) },
		"cut 2 refers":      func(c *trace.Catalog) { c.Cuts = append(c.Cuts, trace.Cut{Stack: 3}) },
		"omission 3 refers": func(c *trace.Catalog) { c.Omissions = append(c.Omissions, trace.Omission{Process: 3}) },

		"thread 2 moves from process 1 to process 2": func(c *trace.Catalog) { c.Threads[1].Process = 2 },
		"had 4 thread entries and now has 3":         func(c *trace.Catalog) { c.Threads = c.Threads[:3] },

		"stack 8193 is deeper":           func(c *trace.Catalog) { deepen(c, 8191) },
		"limit of 65536 warning records": func(c *trace.Catalog) { c.Warnings = make([]trace.Warning, 1<<16+1) },
		"the origin: a string is longer": func(c *trace.Catalog) { c.Origin.Format = longestString + "x" },
		"thread 1: a string is longer":   func(c *trace.Catalog) { c.Threads[0].Name = longestString + "x" },
		"process 1: a string is longer":  func(c *trace.Catalog) { c.Processes[0].Command = []string{longestString + "x"} },
		"process 1: a list is longer":    func(c *trace.Catalog) { c.Processes[0].Command = make([]string, 1<<20+1) },
		"process 1 does not fit in a chunk": func(c *trace.Catalog) {
			c.Processes[0].Command = slices.Repeat([]string{longestString}, 32)
		},
	} {
		checkRefusal(t, cause, func(c *trace.Catalog, _ *trace.Writer) { spoil(c) })
	}
	checkRefusal(t, "thread 5, which is not defined in its process", func(c *trace.Catalog, w *trace.Writer) {
		c.Threads = append(c.Threads, trace.Thread{Process: 1})
		w.Write(trace.Event{Kind: trace.Gap, Thread: 5})
		c.Threads[4].Process = 2
	})
	checkRefusal(t, "stack 3, which is not defined", func(c *trace.Catalog, w *trace.Writer) {
		deepen(c, 1)
		w.Write(trace.Event{Kind: trace.Free, Thread: 1, Stack: 3})
		c.Stacks = c.Stacks[:2]
	})
}

func TestWriterRefusesAnUnsoundEventAndGoesOn(t *testing.T) {
	for cause, e := range map[string]trace.Event{
		"unknown kind 0":  {Thread: 1},
		"unknown kind 10": {Kind: 10, Thread: 1},
		"thread 0":        {Kind: trace.Free},
		"thread 5":        {Kind: trace.Free, Thread: 5},
		"stack 3":         {Kind: trace.Free, Thread: 1, Stack: 3},
		"negative":        {Kind: trace.Free, Thread: 1, Time: -1},
	} {
		var file bytes.Buffer
		w := trace.NewWriter(&file, fullCatalog())
		testkit.Contains(t, fmt.Sprint(w.Write(oneCall, e, oneCall)), cause)
		testkit.Equal(t, "closing", w.Close(), nil)
		testkit.Equal(t, "events", len(mustDecode(t, file.Bytes()).Events), 1)
	}
}

func TestNothingFollowsTheEnd(t *testing.T) {
	var file bytes.Buffer
	catalog := fullCatalog()
	w := trace.NewWriter(&file, catalog)
	testkit.Equal(t, "closing twice", []error{w.Close(), w.Close(), w.Flush()}, []error{nil, nil, nil})
	testkit.Contains(t, fmt.Sprint(w.Write(oneCall)), "after its end")
	catalog.Threads[0].Name = "late"
	testkit.Contains(t, fmt.Sprint(w.Flush()), "after its end")
	testkit.Equal(t, "complete", mustDecode(t, file.Bytes()).Complete, true)
}

// The two commands would not fit in one chunk, and neither fits on a line of text.
func TestEntriesAtTheLimits(t *testing.T) {
	var file bytes.Buffer
	catalog := fullCatalog()
	catalog.Processes[0].Command = slices.Repeat([]string{longestString}, 3)
	catalog.Processes[1].Command = slices.Repeat([]string{longestString}, 30)
	deepen(catalog, 8190)
	w := trace.NewWriter(&file, catalog)
	if err := cmp.Or(w.Write(oneCall), w.Close()); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(mustDecode(t, file.Bytes()).Catalog, catalog) {
		t.Error("the catalog read back differently")
	}
	reader, _ := trace.NewReader(testkit.Text(`process 1 arg="` + strings.Repeat("\x01", 1<<20) + `"`))
	testkit.Contains(t, fmt.Sprint(trace.WriteText(io.Discard, reader)), "longer than the limit")
}

// It goes by reflection, so that a new field which the Writer does not watch fails here.
func TestAChangeToAnyFieldIsWritten(t *testing.T) {
	var file bytes.Buffer
	catalog := fullCatalog()
	catalog.Processes[1].Parent = 0
	w := trace.NewWriter(&file, catalog)
	w.Flush()
	for _, pointer := range []any{&catalog.Processes[1], &catalog.Threads[3]} {
		for field, value := range reflect.ValueOf(pointer).Elem().Fields() {
			for round := range 2 { // the second changes a string's content and not its length
				switch {
				case field.Name == "Process", field.Name == "Parent" && round > 0:
					continue
				case value.CanUint():
					value.SetUint(value.Uint() + 1)
				case value.CanInt():
					value.SetInt(value.Int() + 1)
				case value.Kind() == reflect.String:
					value.SetString(fmt.Sprint(round))
				default:
					value.Set(reflect.ValueOf([]string{fmt.Sprint(round)}))
				}
				w.Flush()
				testkit.Equal(t, field.Name, *mustDecode(t, file.Bytes()).Catalog, *catalog)
			}
		}
	}
	size := file.Len()
	w.Flush()
	testkit.Equal(t, "the size after a flush with no change", file.Len(), size)
}

func TestCopiesKeepChangesToEntries(t *testing.T) {
	file, want, _ := sample(t, 2000, 600)
	var converted bytes.Buffer
	reader, _ := trace.NewReader(bytes.NewReader(file))
	testkit.Equal(t, "converting", trace.Convert(&converted, reader), nil)
	testkit.Equal(t, "converted", *mustDecode(t, converted.Bytes()).Catalog, *want.Catalog)
	text := dump(t, file)
	testkit.Equal(t, "dumped", *mustDecode(t, text).Catalog, *want.Catalog)
	testkit.Equal(t, "thread records", bytes.Count(text, []byte("\nthread ")), len(want.Threads)+1)
}

func TestFlushAllocatesNothingForEachThread(t *testing.T) {
	const threads = 100_000
	catalog := fullCatalog()
	w := trace.NewWriter(io.Discard, catalog)
	w.Flush()
	catalog.Threads = append(catalog.Threads, slices.Repeat([]trace.Thread{{Process: 1, Name: "worker"}}, threads)...)
	w.Flush()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	w.Flush()
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > threads/10 {
		t.Errorf("a flush with no change allocated %d bytes", used)
	}
}

// A randomWriter does to a Writer what a careless caller might.
type randomWriter struct {
	*rand.Rand
	catalog  trace.Catalog
	accepted []trace.Event
	time     int64
}

// id picks from a table of a given length, and now and then just outside it.
func (r *randomWriter) id(length int) uint32 {
	if r.IntN(60) == 0 {
		return uint32(r.IntN(2) * (length + 1))
	}
	return uint32(1 + r.IntN(length))
}

func (r *randomWriter) number() uint64 { return r.Uint64() >> r.IntN(65) }

func (r *randomWriter) step(w *trace.Writer) {
	c, text := &r.catalog, strings.Repeat("\xff\" \n", r.IntN(3))
	process, module := trace.ProcessID(r.id(len(c.Processes))), trace.ModuleID(r.id(len(c.Modules)))
	stack := trace.StackID(r.id(len(c.Stacks)))
	switch r.IntN(20) {
	case 0:
		c.Processes = append(c.Processes, trace.Process{Parent: process, Start: int64(r.Uint64()), Command: []string{text}})
	case 1:
		c.Threads = append(c.Threads, trace.Thread{Process: process, TID: r.Uint32()})
	case 2:
		c.Locations = append(c.Locations, trace.Location{Module: module, Address: r.number()})
	case 3:
		c.Stacks = append(c.Stacks, trace.Stack{Caller: stack, Location: trace.LocationID(r.id(len(c.Locations)))})
	case 4:
		c.Symbols = append(c.Symbols, trace.Symbol{Module: module, Start: r.number(), Name: text})
	case 5:
		c.Cuts = append(c.Cuts, trace.Cut{Stack: stack, Reason: trace.CutReason(r.Uint32())})
	case 6:
		c.Omissions = append(c.Omissions, trace.Omission{Process: process, Cause: trace.Cause(r.Uint32())})
	case 7:
		thread := &c.Threads[r.IntN(len(c.Threads))]
		thread.Name = text
		if r.IntN(10) == 0 {
			thread.Process = process
		}
	case 8:
		c.Processes[r.IntN(len(c.Processes))].End = int64(r.number())
	case 9:
		w.Flush()
	default:
		r.time += min(int64(r.number()>>4), math.MaxInt64-r.time)
		e := trace.Event{Kind: trace.Kind(r.id(9)), Thread: trace.ThreadID(r.id(len(c.Threads))), Stack: stack, Time: r.time}
		e.Size, e.Align = r.number(), r.number()
		if e.Kind <= trace.Resizing {
			e.Addr = r.number()
		}
		if e.Kind == trace.Realloc {
			e.Old = r.number()
		}
		if r.IntN(30) == 0 {
			e.Time = -1 - e.Time
		}
		if w.Write(e) == nil {
			r.accepted = append(r.accepted, e)
		}
	}
}

// byProcess puts events in an order that a trace keeps, and drops their positions.
func byProcess(events []trace.Event, c *trace.Catalog) []trace.Event {
	for i := range events {
		events[i].Position = 0
	}
	slices.SortStableFunc(events, func(a, b trace.Event) int { return cmp.Compare(c.Thread(a.Thread).Process, c.Thread(b.Thread).Process) })
	return events
}

func TestWhatTheWriterAcceptsReadsBackEqual(t *testing.T) {
	seeds, refused := 200*testkit.Effort, 0
	for seed := range seeds {
		r := randomWriter{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), catalog: *fullCatalog()}
		var file bytes.Buffer
		w := trace.NewWriter(&file, &r.catalog)
		for range 80 {
			r.step(w)
		}
		refusal := w.Close()
		got, err := testkit.Decode(file.Bytes())
		switch {
		case err != nil || got.Complete != (refusal == nil):
			t.Fatalf("seed %d: the Writer said %v, and the Reader %v, with complete %v", seed, refusal, err, got.Complete)
		case refusal != nil:
			refused++
		case !reflect.DeepEqual(*got.Catalog, r.catalog):
			t.Fatalf("seed %d: the catalog read back differently", seed)
		case !slices.Equal(byProcess(got.Events, got.Catalog), byProcess(r.accepted, got.Catalog)):
			t.Fatalf("seed %d: the events read back differently", seed)
		}
	}
	if refused < seeds/10 || refused > seeds*9/10 {
		t.Errorf("%d of %d traces were refused, so one outcome is hardly tested", refused, seeds)
	}
}

func BenchmarkFlushWithNoChange(b *testing.B) {
	for _, entries := range []int{20_000, 200_000} {
		for _, processes := range []int{1, entries} {
			b.Run(fmt.Sprintf("threads=%d/processes=%d", entries, processes), func(b *testing.B) {
				w := trace.NewWriter(io.Discard, &trace.Catalog{
					Processes: slices.Repeat([]trace.Process{{Command: []string{"cc", "-c"}}}, processes),
					Threads:   slices.Repeat([]trace.Thread{{Process: 1, Name: "worker"}}, entries),
				})
				w.Flush()
				for b.Loop() {
					w.Flush()
				}
			})
		}
	}
}

func TestWriterRefusesTooManyThreads(t *testing.T) {
	testkit.Slow(t)
	checkRefusal(t, "more than the limit of 4194304 thread records", func(c *trace.Catalog, _ *trace.Writer) {
		c.Threads = append(c.Threads, slices.Repeat([]trace.Thread{{Process: 1}}, 1<<22+1-len(c.Threads))...)
	})
}
