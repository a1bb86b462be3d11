package report

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// growth is a block's history of reallocs.
type growth struct {
	classes    uint32        // bit c-1 for each class that it has grown from or to; the top bit for all larger
	grownAt    trace.StackID // where it last grew into a class
	plainClass uint8         // its slot's class with the rule off
	promoted   bool          // the rule chose its slot
	refused    bool          // smalloc has refused it, and that has been counted
	unpaid     bool          // and that has not yet saved a move
}

func classBit(class uint8) uint32 { return 1 << (min(class, 32) - 1) }

type chainKey struct {
	classes uint32
	stack   trace.StackID
}

// maxChains bounds the table of chains. Real programs have hundreds; random sizes can make millions.
const maxChains = 1 << 16

type growerAnalysis struct {
	Growers
	histories  []growth
	numbers    dense.Numbers[uint32]
	finalSizes [65]uint64
	chains     map[chainKey]uint64
}

// history returns a block's, and starts one if it has none.
func (g *growerAnalysis) history(b *block) *growth {
	if b.growth == 0 {
		b.growth = g.numbers.Take()
		g.histories = dense.Reach(g.histories, int(b.growth))
		g.histories[b.growth] = growth{plainClass: uint8(b.slot.Class())}
	}
	return &g.histories[b.growth]
}

// realloc accounts for one realloc, from the old slot to the new, which is zero if it was refused.
func (g *growerAnalysis) realloc(op *blocks.Op, b *growth, c *cell, oldClass uint8, old, slot core.Offset, wanted int) {
	if op.Size > op.OldSize {
		if c.class > oldClass || b.classes == 0 {
			b.grownAt = op.Stack
		}
		b.classes |= classBit(oldClass) | classBit(c.class)
	}
	outgrown := c.class > b.plainClass && c.class <= core.MaxClass && op.Size > 0
	if outgrown {
		if b.plainClass != 0 {
			g.BytesCopiedRuleOff += min(op.OldSize, 1<<b.plainClass)
		}
		if slot != 0 || !b.promoted {
			b.plainClass = c.class
		}
	}
	switch {
	case slot == 0 && op.Size > 0:
	case slot == old:
		if g.InPlace++; outgrown && b.promoted {
			c.Hits++
			b.unpaid = false
		}
	default:
		c.Moved++
		if old != 0 {
			c.BytesCopied += min(op.OldSize, 1<<old.Class()) // the smaller, after a refusal
			g.BytesCopiedWholeSlots += 1 << old.Class()
		}
		if b.unpaid {
			g.UnpaidPromotions++
		}
		if b.promoted = wanted > int(c.class); b.promoted {
			c.Promotions++
			b.plainClass = c.class
		} else {
			b.plainClass = uint8(slot.Class())
		}
		b.unpaid = b.promoted
	}
}

// end accounts for a block that is freed, or is live at the end.
func (g *growerAnalysis) end(ended *block, class uint8) {
	b := &g.histories[ended.growth]
	g.numbers.Give(ended.growth)
	if b.unpaid {
		g.UnpaidPromotions++
	}
	if b.classes != 0 {
		g.finalSizes[class]++
	}
	if key := (chainKey{b.classes, b.grownAt}); bits.OnesCount32(b.classes) > 1 && (len(g.chains) < maxChains || g.chains[key] > 0) {
		g.chains[key]++
	}
}

func (g *growerAnalysis) result(total Usage, sites *siteIndex, top int) Growers {
	r := g.Growers
	r.Moved, r.Promotions, r.Hits, r.BytesCopied = total.Moved, total.Promotions, total.Hits, total.BytesCopied
	r.Sites = sites.top(top, func(u *Usage) rank { return rank{u.BytesCopied, u.Reallocs} })
	r.FinalSizes, r.Chains = []FinalSize{}, []Chain{}
	for class, n := range g.finalSizes {
		if n > 0 {
			r.FinalSizes = append(r.FinalSizes, FinalSize{1 << class, n})
		}
	}
	counts, byFunction := map[uint32]uint64{}, map[uint32]map[string]uint64{}
	for key, n := range g.chains {
		if counts[key.classes] += n; byFunction[key.classes] == nil {
			byFunction[key.classes] = map[string]uint64{}
		}
		byFunction[key.classes][sites.function(key.stack)] += n
	}
	for _, classes := range largest(counts, top) {
		chain := Chain{Blocks: counts[classes], Function: largest(byFunction[classes], 1)[0]}
		for ; classes != 0; classes &= classes - 1 {
			chain.Sizes = append(chain.Sizes, 2<<bits.TrailingZeros32(classes))
		}
		r.Chains = append(r.Chains, chain)
	}
	return r
}

// largest returns the keys of the n largest values.
func largest[K cmp.Ordered](m map[K]uint64, n int) []K {
	keys := slices.SortedFunc(maps.Keys(m), func(a, b K) int { return cmp.Or(cmp.Compare(m[b], m[a]), cmp.Compare(a, b)) })
	return keys[:min(n, len(keys))]
}
