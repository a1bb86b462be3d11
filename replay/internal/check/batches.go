package check

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/readahead"
)

// A batch is some events, and what the checker needs of the catalog, which the reader is still changing.
type batch struct {
	events     []trace.Event
	processes  []trace.ProcessID // of each thread so far, by ThreadID less one
	lacks      trace.Lack
	omissions  []trace.Omission // all so far
	threadless []threadless     // as of the last event
}

// A threadless is a process all of whose known threads have ended.
type threadless struct {
	id    trace.ProcessID
	ended bool // the catalog says that the process has, too
}

// eachBatch decodes on another core while use works.
func eachBatch(reader *trace.Reader, use func(*batch)) {
	const batchEvents = 6000
	// A smaller slice would share a cache line with the reader's counters.
	threads := &census{processes: make([]trace.ProcessID, 0, 64)}
	fill := func(b *batch) (more bool) {
		b.events, more = b.events[:0], true
		for more && len(b.events) < batchEvents {
			more = reader.Scan()
			b.events = append(b.events, reader.Events()...)
		}
		catalog := reader.Catalog()
		threads.begin(catalog)
		b.threadless = threads.end(catalog, b.events, b.threadless[:0])
		b.processes, b.lacks, b.omissions = threads.processes, catalog.Origin.Lacks, catalog.Omissions
		return more
	}
	readahead.Run([]*batch{{}, {}, {}, {}}, fill, func(b *batch) error {
		use(b)
		return nil
	})
}

// A census counts each process's threads that have yet to end.
type census struct {
	processes []trace.ProcessID // by ThreadID less one
	ended     []bool            // likewise
	running   []int32           // by ProcessID
}

// begin counts the threads that are new in the catalog.
func (c *census) begin(catalog *trace.Catalog) {
	for _, thread := range catalog.Threads[len(c.processes):] {
		c.processes, c.ended = append(c.processes, thread.Process), append(c.ended, false)
		c.running = dense.Reach(c.running, int(thread.Process))
		c.running[thread.Process]++
	}
}

// end counts the threads that end in some events, and appends the processes that are left with none.
func (c *census) end(catalog *trace.Catalog, events []trace.Event, list []threadless) []threadless {
	for i := range events {
		e := &events[i]
		if e.Kind != trace.ThreadEnd || c.ended[e.Thread-1] {
			continue
		}
		c.ended[e.Thread-1] = true
		process := c.processes[e.Thread-1]
		c.running[process]--
		if c.running[process] == 0 {
			list = append(list, threadless{process, catalog.Process(process).Ending != trace.Unknown})
		}
	}
	return list
}
