// Package designs lists the allocators that are written in Go. But for smalloc, they are small
// versions of published designs, made for comparing those designs on one trace; docs/designs.md
// describes them.
package designs

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/designs/buddy"
	"github.com/heaptape/heaptape/replay/internal/designs/kingsley"
	"github.com/heaptape/heaptape/replay/internal/designs/magazine"
	"github.com/heaptape/heaptape/replay/internal/designs/pageslab"
)

// All returns the designs. A line here is enough for replay and the conformance tests to know one.
func All() allocator.Table {
	return allocator.Table{
		"smalloc":  newSmalloc,
		"kingsley": func(core.Config) (allocator.Heap, error) { return kingsley.New() },
		"pageslab": func(core.Config) (allocator.Heap, error) { return pageslab.New() },
		"magazine": func(core.Config) (allocator.Heap, error) { return magazine.New() },
		"buddy":    func(core.Config) (allocator.Heap, error) { return buddy.New() },
	}
}
