package timing

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/replay/internal/allocator"
)

// breakdown returns nil for a native allocator, which gives no account of itself.
func (c *contender) breakdown(source *blocks.Source, s blocks.Survey) (_ *Breakdown, err error) {
	d := c.runs[0].atPeak
	if name, _ := splitSettings(c.Name); name == "smalloc" {
		d, err = modelAtPeak(source, s, c.rules)
	}
	if d == nil || err != nil {
		return nil, err
	}
	return &Breakdown{s.Peak, less(d.Usable, s.Peak), d.Metadata, less(d.Held, d.Usable+d.Metadata)}, nil
}

// modelAtPeak describes smalloc, which holds every slot that it has ever handed out.
func modelAtPeak(source *blocks.Source, s blocks.Survey, rules core.Config) (*allocator.Description, error) {
	model, err := core.NewModel(rules)
	if err != nil {
		return nil, err
	}
	heads := uint64(rules.Layout.Slabs() * (core.MaxClass + 1) * 8)
	d, calls := &allocator.Description{Held: heads, Metadata: heads}, uint64(0)
	var threads []*core.ModelThread
	var slots []core.Offset
	var used [64][core.MaxClass + 1]uint32 // slots ever handed out, by slab and class
	_, err = source.Each(func(ops []blocks.Op) error {
		for i := 0; i < len(ops) && calls < s.PeakAt; i++ {
			op := &ops[i]
			if op.Kind == blocks.ThreadEnd && int(op.Thread) < len(threads) {
				threads[op.Thread] = nil
			}
			if !op.Kind.HasBlock() {
				continue
			}
			calls++
			threads, slots = dense.Reach(threads, int(op.Thread)), dense.Reach(slots, int(op.Block))
			if threads[op.Thread] == nil {
				threads[op.Thread] = model.NewThread()
			}
			old, slot := slots[op.Block], core.Offset(0)
			if !op.Kind.Ends() {
				slot = threads[op.Thread].Realloc(old, op.Size, op.Align())
			} else {
				threads[op.Thread].Free(old)
			}
			slots[op.Block] = slot
			if old != 0 {
				d.Usable -= 1 << old.Class()
			}
			if slot != 0 {
				d.Usable += 1 << slot.Class()
				if slot.Slot() == used[slot.Slab()][slot.Class()] {
					used[slot.Slab()][slot.Class()]++
					d.Held += 1 << slot.Class()
				}
			}
		}
		return nil
	})
	return d, err
}
