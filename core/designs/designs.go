// Package designs registers the allocators written in Go with package replay, which imports it.
// It exports nothing. But for smalloc, they are small versions of published designs, made for
// comparing those designs on one trace; docs/designs.md describes them.
package designs

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/core/internal/buddy"
	"github.com/heaptape/heaptape/core/internal/kingsley"
	"github.com/heaptape/heaptape/core/internal/magazine"
	"github.com/heaptape/heaptape/core/internal/pageslab"
	"github.com/heaptape/heaptape/internal/allocator"
)

func init() {
	allocator.Designs["smalloc"] = newSmalloc
	register("kingsley", kingsley.New)
	register("pageslab", pageslab.New)
	register("magazine", magazine.New)
	register("buddy", buddy.New)
}

func register[H allocator.Heap](name string, create func() (H, error)) {
	allocator.Designs[name] = func(core.Config) (allocator.Heap, error) { return create() }
}
