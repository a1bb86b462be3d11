//go:build slow

package trace_test

import (
	"slices"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
)

const slow = true

func TestWriterRefusesTooManyThreads(t *testing.T) {
	checkRefusal(t, "more than the limit of 4194304 thread records", func(c *trace.Catalog, _ *trace.Writer) {
		c.Threads = append(c.Threads, slices.Repeat([]trace.Thread{{Process: 1}}, 1<<22+1-len(c.Threads))...)
	})
}
