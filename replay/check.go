package replay

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

// CheckOptions adjusts [Check].
type CheckOptions struct {
	// BlockSize and PageSize are for a/f traces, which name no sizes. Zero means 64 and 4,096.
	BlockSize, PageSize uint64

	DebugDirs []string // more places to look for debug information
	Sysroot   string   // where the recording machine's files are
}

// A Verdict is what a check of a trace, or of an allocator, found.
type Verdict struct {
	OK         bool     `json:"ok"`
	Calls      uint64   `json:"calls"`
	Processes  int      `json:"processes"`
	Complete   bool     `json:"complete"`
	Positions  string   `json:"positions"`   // what a position counts: "line" or "event"
	FaultCount uint64   `json:"fault_count"` // all of them; Faults has the first 20 groups of each kind
	Faults     []Fault  `json:"faults"`
	Warnings   []string `json:"warnings"`
}

type checkBatch struct {
	events    []trace.Event
	processes []trace.ProcessID // of each thread
	lacks     trace.Lack
	omissions []trace.Omission // all so far
}

// Check looks for faults in every process of a trace, in any format that [trace.NewReader] takes.
// A trace with no calls, or a text file that is mostly something else, is an error.
func Check(file io.Reader, options CheckOptions) (*Verdict, error) {
	blockSize, pageSize := cmp.Or(options.BlockSize, 64), cmp.Or(options.PageSize, 4096)
	if bits.OnesCount64(pageSize) != 1 || blockSize > pageSize {
		return nil, fmt.Errorf("the page size, %d, must be a power of two that holds a block of %d bytes", pageSize, blockSize)
	}
	reader, err := trace.NewReader(file)
	if err != nil {
		return nil, err
	}
	defer reader.Close()

	c, v := &checker{}, &Verdict{}
	readAhead(reader, func(batch *checkBatch) {
		if c.labels = batch.lacks&trace.NoAddresses != 0; batch.lacks&trace.NoSizes != 0 {
			c.blockSize, c.pageSize = blockSize, pageSize
		}
		c.noteOmissions(batch.omissions)
		for i := range batch.events {
			e := &batch.events[i]
			if i%256 == 0 {
				c.warm(batch.processes[e.Thread-1], batch.events[i:min(i+256, len(batch.events))])
			}
			if c.check(batch.processes[e.Thread-1], e); e.Kind <= trace.Free {
				v.Calls++
			}
		}
	})
	lines, skipped := reader.Lines()
	v.Warnings = append([]string{}, reader.Warnings()...)
	switch {
	case reader.Err() != nil && c.total == 0:
		return nil, reader.Err()
	case reader.Err() != nil:
		v.Warnings = append(v.Warnings, "the check stopped early: "+reader.Err().Error())
	case skipped > lines/2 && c.total == 0:
		return nil, fmt.Errorf("cannot vouch for a file that is mostly something else: %s of its %s are no %s records; take them out",
			units.Count(skipped), units.Plural(lines, "line"), reader.Catalog().Origin.Format)
	case v.Calls == 0:
		return nil, errors.New(strings.Join(append([]string{"the trace is empty: it holds no call to check"}, v.Warnings...), "; "))
	}
	if c.excused > 0 {
		v.Warnings = append(v.Warnings, fmt.Sprintf("%s did not pair up with the calls before; that is no fault where calls went round the shim, so real faults may hide among them",
			units.Plural(c.excused, "call")))
	}
	if c.pageSize == 0 && options.BlockSize+options.PageSize != 0 {
		v.Warnings = append(v.Warnings, "--size and --page are for a/f traces, and were not used")
	}
	v.OK, v.FaultCount, v.Processes, v.Complete = c.total == 0, c.total, len(reader.Catalog().Processes), reader.Complete()
	v.Positions = positions(lines > 0)
	faults, warnings := c.describe(reader.Catalog(), symbols.Options{DebugDirs: options.DebugDirs, Sysroot: options.Sysroot})
	v.Faults, v.Warnings = faults, append(v.Warnings, warnings...)
	return v, nil
}

func positions(text bool) string {
	if text {
		return "line"
	}
	return "event"
}

// readAhead decodes on another core while use works.
func readAhead(reader *trace.Reader, use func(*checkBatch)) {
	const buffers, batchEvents = 4, 6000
	empty, full := make(chan *checkBatch, buffers), make(chan *checkBatch, buffers)
	for range buffers {
		empty <- &checkBatch{}
	}
	go func() {
		defer close(full)
		processes := make([]trace.ProcessID, 0, 64) // a smaller one would share a cache line with the reader's counters
		for more := true; more; {
			batch := <-empty
			for batch.events = batch.events[:0]; more && len(batch.events) < batchEvents; {
				more = reader.Scan()
				batch.events = append(batch.events, reader.Events()...)
			}
			for _, thread := range reader.Catalog().Threads[len(processes):] {
				processes = append(processes, thread.Process)
			}
			batch.processes, batch.lacks = processes, reader.Catalog().Origin.Lacks
			batch.omissions = reader.Catalog().Omissions
			full <- batch
		}
	}()
	for batch := range full {
		use(batch)
		empty <- batch
	}
}
