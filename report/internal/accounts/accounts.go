// Package accounts holds the book-keeping that a report's smalloc figures and the tuner share, so
// that both count alike: what a promotion is worth, what slots there are, and what stays resident.
package accounts

import "github.com/heaptape/heaptape/core"

// A Promotion says what the grower rule did for a block's present slot. The zero value is no promotion.
type Promotion struct {
	plainClass uint8 // the class that the block would be in with the rule off
	paid       bool  // it has saved a move
}

// Promote describes a block that needs one class, and that the rule sends to the wanted one.
func Promote(needed, wanted int) Promotion {
	if wanted > needed {
		return Promotion{plainClass: uint8(needed)}
	}
	return Promotion{}
}

// Promoted says whether the rule chose the slot.
func (p Promotion) Promoted() bool { return p.plainClass != 0 }

// Unpaid says whether the promotion was in vain, if the block leaves its slot now.
func (p Promotion) Unpaid() bool { return p.Promoted() && !p.paid }

// Stay takes a realloc that left the block in its slot. It returns true for a hit: without the
// promotion, the block would have moved.
func (p *Promotion) Stay(needed int) (hit bool) {
	hit = p.Promoted() && needed > int(p.plainClass)
	if hit {
		p.plainClass, p.paid = uint8(needed), true
	}
	return hit
}

// Copied returns how many bytes a move out of a class's slot copies. After a refusal the block's
// size may be more than its slot holds. Class zero stands for no slot.
func Copied(size uint64, class int) uint64 {
	if class == 0 {
		return 0
	}
	return min(size, 1<<class)
}

// Capacity returns the number of slots in a class.
func Capacity(layout core.Layout, class int) uint64 {
	return uint64(layout.Slabs()) * layout.SlotsPerSlab(class)
}

// CapacityFrom counts the slots that a request of a class can overflow into.
func CapacityFrom(layout core.Layout, class int) (slots uint64) {
	for ; class <= core.MaxClass; class++ {
		slots += Capacity(layout, class)
	}
	return slots
}

// A Gauge counts slots in use.
type Gauge struct{ Live, Peak uint64 }

// Rise adds one.
func (g *Gauge) Rise() {
	g.Live++
	if g.Live > g.Peak {
		g.Peak = g.Live
	}
}
