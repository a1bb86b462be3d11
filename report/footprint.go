package report

import (
	"math/bits"

	"github.com/heaptape/heaptape/internal/dense"
)

// A footprint estimates what slabs keep resident if the program writes all of every block.
// smalloc gives nothing back, so a slot keeps the pages of the largest block it ever held.
type footprint struct {
	pageShift uint8
	// units counts the pages touched, then the spans touched that one page table covers (which is
	// also the size of a huge page), then the spans that one table of the next level covers.
	units [3]uint64
}

// dirtySlots is what has been touched of one slab. Slots are first used in order.
type dirtySlots struct {
	used  uint32
	pages []uint32 // of each slot, if slots are larger than a page
}

func newFootprint(pageSize uint64) footprint {
	return footprint{pageShift: uint8(bits.Len64(pageSize) - 1)}
}

// shift gives the size of a level's unit. A page table entry takes 8 bytes.
func (f *footprint) shift(level int) int { return int(f.pageShift) + level*(int(f.pageShift)-3) }

func (f *footprint) touch(d *dirtySlots, class int, slot uint32, size uint64) {
	if slot >= d.used || class > int(f.pageShift) {
		f.touchMore(d, class, slot, size)
	}
}

func (f *footprint) touchMore(d *dirtySlots, class int, slot uint32, size uint64) {
	var before, after uint64 // bytes of this slot
	if class > int(f.pageShift) {
		d.pages = dense.Reach(d.pages, int(slot))
		pages := uint32(roundUp(min(max(size, 1), 1<<class), int(f.pageShift)))
		if pages <= d.pages[slot] {
			return
		}
		before, after = uint64(d.pages[slot])<<f.pageShift, uint64(pages)<<f.pageShift
		d.pages[slot] = pages
	}
	used := max(d.used, slot+1)
	if after == 0 && (uint64(d.used)<<class-1)>>f.pageShift == (uint64(used)<<class-1)>>f.pageShift {
		d.used = used // on the same page as the slot before
		return
	}
	for level := range f.units {
		if shift := f.shift(level); class > shift {
			f.units[level] += roundUp(after, shift) - roundUp(before, shift)
		} else {
			f.units[level] += roundUp(uint64(used)<<class, shift) - roundUp(uint64(d.used)<<class, shift)
		}
	}
	d.used = used
}

// roundUp returns how many units of 2^shift hold n.
func roundUp(n uint64, shift int) uint64 { return (n + 1<<shift - 1) >> shift }

func (f *footprint) resident() uint64   { return f.units[0] << f.pageShift }
func (f *footprint) pageTables() uint64 { return (f.units[1] + f.units[2]) << f.pageShift }

// withHugePages is what is resident if every touch brings in a whole transparent huge page.
func (f *footprint) withHugePages() uint64 { return f.units[1] << f.shift(1) }
