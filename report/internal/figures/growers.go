package figures

import (
	"math/bits"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/report/internal/accounts"
)

// Growers holds the figures on reallocs that belong to no call site. The rest are in each [Cost].
type Growers struct {
	InPlace, UnpaidPromotions       uint64
	CopiedRuleOff, CopiedWholeSlots uint64
	FinalClasses                    [65]uint64       // the blocks that grew, by their last class
	Chains                          map[Chain]uint64 // the blocks that took each

	historyIDs []historyID // by block
	histories  []history
	numbers    dense.Numbers[historyID]
}

// maxChains bounds the table of chains. Real programs have hundreds; random sizes can make millions.
const maxChains = 1 << 16

// A Chain is a path through the classes that a block took as it grew.
type Chain struct {
	Classes Classes
	Stack   trace.StackID // where it last grew into a class
}

// Classes is a set. Bit c-1 stands for class c, and the top bit for all that smalloc refuses.
type Classes uint32

func classSet(class int) Classes { return 1 << (min(class, 32) - 1) }

// Sizes returns the classes' slot sizes, from the smallest.
func (c Classes) Sizes() (sizes []uint64) {
	for ; c != 0; c &= c - 1 {
		sizes = append(sizes, 2<<bits.TrailingZeros32(uint32(c)))
	}
	return sizes
}

type historyID uint32

// A history is what a block's reallocs have come to.
type history struct {
	chain      Chain
	promotion  accounts.Promotion
	class      uint8 // that it needs now
	plainClass uint8 // that its slot would have with the rule off; zero for no slot
	refused    bool  // smalloc has refused it, and that has been counted
}

// A move is what the model did with one realloc.
type move struct {
	from, to         core.Offset // the same if it stayed; to is zero if it was refused
	oldClass, needed int         // for its old size and its new
	wanted           int         // the class that the rule sent it to
}

func (g *Growers) begin(block blocks.ID, slotClass int) {
	id := g.numbers.Take()
	g.historyIDs, g.histories = dense.Reach(g.historyIDs, int(block)), dense.Reach(g.histories, int(id))
	g.historyIDs[block], g.histories[id] = id, history{plainClass: uint8(slotClass)}
}

func (g *Growers) historyOf(block blocks.ID) *history { return &g.histories[g.historyIDs[block]] }

func (g *Growers) realloc(op *blocks.Op, m move, h *history, cost *Cost) {
	h.class = uint8(m.needed)
	if op.Size > op.OldSize {
		if m.needed > m.oldClass || h.chain.Classes == 0 {
			h.chain.Stack = op.Stack
		}
		h.chain.Classes |= classSet(m.oldClass) | classSet(m.needed)
	}
	movesWithRuleOff := m.needed > int(h.plainClass) && m.needed <= core.MaxClass && op.Size > 0
	if movesWithRuleOff {
		g.CopiedRuleOff += accounts.Copied(op.OldSize, int(h.plainClass))
		if m.to != 0 || !h.promotion.Promoted() {
			h.plainClass = h.class
		}
	}
	switch {
	case m.to == 0 && op.Size > 0: // refused
	case m.to == m.from:
		g.InPlace++
		if op.Size > 0 && h.promotion.Stay(m.needed) {
			cost.Hits++
		}
	default:
		g.moved(op, m, h, cost)
	}
}

func (g *Growers) moved(op *blocks.Op, m move, h *history, cost *Cost) {
	cost.Moved++
	if m.from != 0 {
		cost.Copied += accounts.Copied(op.OldSize, m.from.Class())
		g.CopiedWholeSlots += 1 << m.from.Class()
	}
	if h.promotion.Unpaid() {
		g.UnpaidPromotions++
	}
	h.promotion, h.plainClass = accounts.Promote(m.needed, m.wanted), uint8(m.to.Class())
	if h.promotion.Promoted() {
		cost.Promotions++
		h.plainClass = h.class
	}
}

// end accounts for a block with a history that is freed, or is live at the end.
func (g *Growers) end(block blocks.ID) {
	h := g.historyOf(block)
	g.numbers.Give(g.historyIDs[block])
	g.historyIDs[block] = 0
	if h.promotion.Unpaid() {
		g.UnpaidPromotions++
	}
	if h.chain.Classes != 0 {
		g.FinalClasses[h.class]++
	}
	if bits.OnesCount32(uint32(h.chain.Classes)) > 1 && (len(g.Chains) < maxChains || g.Chains[h.chain] > 0) {
		g.Chains[h.chain]++
	}
}

func (g *Growers) endAll() {
	for block, id := range g.historyIDs {
		if id != 0 {
			g.end(blocks.ID(block))
		}
	}
}
