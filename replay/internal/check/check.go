// Package check finds faults in a stream of heap calls: blocks that overlap, frees of what is not
// live, and the rest that docs/checking.md lists.
//
// [Trace] checks a file. It decodes on one core (batches.go) while a [Checker] (checker.go) holds
// each call against the live blocks of its process (extents.go), and logs what is wrong (faults.go).
// A heap is let go when its process has no threads left (idle.go).
package check

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

// Options adjusts [Trace], as replay.CheckOptions explains.
type Options struct {
	BlockSize, PageSize uint64
	DebugDirs           []string
	Sysroot             string
}

// Trace looks for faults in every process of a trace.
func Trace(file io.Reader, options Options) (*Verdict, error) {
	blockSize, pageSize := cmp.Or(options.BlockSize, 64), cmp.Or(options.PageSize, 4096)
	if bits.OnesCount64(pageSize) != 1 || blockSize > pageSize {
		return nil, fmt.Errorf("the page size, %d, must be a power of two that holds a block of %d bytes", pageSize, blockSize)
	}
	reader, err := trace.NewReader(file)
	if err != nil {
		return nil, err
	}
	defer reader.Close()

	c, v := &Checker{}, &Verdict{}
	eachBatch(reader, func(b *batch) {
		c.labels = b.lacks&trace.NoAddresses != 0
		if b.lacks&trace.NoSizes != 0 {
			c.blockSize, c.pageSize = blockSize, pageSize
		}
		v.Calls += c.checkBatch(b)
	})
	if err := blocks.Interval(reader.Catalog().Origin.SampleInterval).Refusal("a check"); err != nil {
		return nil, err
	}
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
	v.Warnings = append(v.Warnings, c.doubts()...)
	if c.pageSize == 0 && options.BlockSize+options.PageSize != 0 {
		v.Warnings = append(v.Warnings, "--size and --page are for a/f traces, and were not used")
	}
	v.FaultCount, v.Processes, v.Complete = c.total, len(reader.Catalog().Processes), reader.Complete()
	v.Text = lines > 0
	faults, warnings := c.Describe(reader.Catalog(), symbols.Options{DebugDirs: options.DebugDirs, Sysroot: options.Sysroot})
	v.Faults, v.Warnings = faults, append(v.Warnings, warnings...)
	return v, nil
}

// warmedEvents is how many events have their memory loaded at once, ahead of their checks.
const warmedEvents = 256

// checkBatch returns how many of the events were calls.
func (c *Checker) checkBatch(b *batch) (calls uint64) {
	c.noteOmissions(b.omissions)
	for i := range b.events {
		e := &b.events[i]
		process := b.processes[e.Thread-1]
		if i%warmedEvents == 0 {
			c.warm(process, b.events[i:min(i+warmedEvents, len(b.events))])
		}
		c.Check(process, e)
		switch e.Kind {
		case trace.Malloc, trace.Calloc, trace.Memalign, trace.Realloc, trace.Free:
			calls++
		}
	}
	for _, process := range b.threadless {
		c.setAside(process)
	}
	return calls
}

// doubts says where faults may have been missed.
func (c *Checker) doubts() (warnings []string) {
	if c.excused > 0 {
		warnings = append(warnings, units.Plural(c.excused, "call")+" did not pair up with the calls before; "+
			"that is no fault where the trace lacks some calls, so real faults may hide among them")
	}
	if c.idle.returned > 0 {
		warnings = append(warnings, units.Plural(c.idle.returned, "process")+" made calls after seeming to have ended; "+
			"the blocks from before had been forgotten, so faults that involve those are not found")
	}
	return warnings
}
