package heap

import (
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// addUsual is the inner loop. It does what alloc and free would, for the leading operations that are one thread's
// and need nothing new, and returns how many those were. Spelt out so, with no call, they take half the instructions.
func (s *Stats) addUsual(ops []blocks.Op, steps []Step, running trace.ThreadID, t *thread) int {
	steps = steps[:len(ops)]
	for i := range ops {
		op, step := &ops[i], &steps[i]
		if op.Thread != running || s.timeline.IsDue(op.Time) || int(op.Block) >= len(s.cellOf) {
			return i
		}
		switch cellOf := &s.cellOf[op.Block]; op.Kind {
		case blocks.Alloc:
			id := s.byKey.Get(packedKeyOf(op))
			if id == 0 {
				return i
			}
			c := &s.cells[id]
			c.gain(Amount{One, op.Size}, s.peaks)
			c.Allocs += One
			c.AllocatedBytes += op.Size
			*cellOf, *step, t.latest = id, Step{Cell: id}, op.Block
			s.rise(op.Size, op.Time)
		case blocks.Free:
			c := &s.cells[*cellOf]
			if c.ended {
				return i
			}
			c.lose(Amount{One, op.OldSize}, s.peaks)
			if t.latest == op.Block {
				c.ShortLived += One
			}
			*cellOf, *step = 0, Step{0, c.Thread, c.Stack, c.Bucket}
			s.live -= op.OldSize
			s.totals.Frees += One
		default:
			return i
		}
	}
	return len(ops)
}

const warmEvery = 512

func (s *Stats) warm(ops []blocks.Op) {
	if len(s.cellOf) > dense.Cached {
		last := blocks.ID(len(s.cellOf) - 1)
		dense.Warm(len(ops), func(i int) uint64 { return uint64(s.cellOf[min(ops[i].Block, last)]) })
	}
	if len(s.cells) > dense.Cached {
		dense.Warm(len(ops), func(i int) uint64 { return s.byKey.Peek(packedKeyOf(&ops[i])) })
	}
}

// packedKeyOf returns the key of the cell that a block enters.
func packedKeyOf(op *blocks.Op) uint64 {
	return packKey(op.Stack, op.Thread, Bucket(op.Size, op.Align())) | (op.Size-1)>>63
}
