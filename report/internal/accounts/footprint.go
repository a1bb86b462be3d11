package accounts

import (
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// A Footprint estimates what slabs keep resident once the program has written its blocks.
// smalloc gives nothing back, so a slot keeps the pages of the largest block it ever held.
type Footprint struct {
	pageShift int
	// units counts the pages touched, then the spans touched that one page table covers (which is
	// also the size of a huge page), then the spans that one table of the next level covers.
	units [3]uint64
}

// Written returns how much of its slot an operation's block comes to use. A realloc may move the
// block, and smalloc then copies all of it.
func Written(op *blocks.Op) uint64 { return max(op.Written(), min(op.OldSize, op.Size)) }

// Dirty is what has been touched of one slab. Slots are first used in order.
type Dirty struct {
	used  uint32
	pages []uint32 // of each slot, if slots are larger than a page
}

// Used returns how many slots have been touched.
func (d *Dirty) Used() uint64 { return uint64(d.used) }

// Clone returns a copy that can be touched apart from the original.
func (d Dirty) Clone() Dirty { return Dirty{d.used, slices.Clip(slices.Clone(d.pages))} }

// NewFootprint takes a power of two.
func NewFootprint(pageSize uint64) Footprint { return Footprint{pageShift: bits.Len64(pageSize) - 1} }

// shift gives the size of a level's unit. A page table entry takes 8 bytes.
func (f *Footprint) shift(level int) int { return f.pageShift + level*(f.pageShift-3) }

// SlotsDiffer says whether a class's slots span pages, so that it matters which one a block gets.
func (f *Footprint) SlotsDiffer(class int) bool { return class > f.pageShift }

// Touch writes to the start of a slot, and returns how many more bytes that makes resident.
func (f *Footprint) Touch(d *Dirty, class int, slot uint32, size uint64) uint64 {
	if f.Covers(d, class, slot) {
		return 0
	}
	return f.touchMore(d, class, slot, size)
}

// Covers says whether a slot is resident, whatever is written to it.
func (f *Footprint) Covers(d *Dirty, class int, slot uint32) bool {
	return slot < d.used && !f.SlotsDiffer(class)
}

func (f *Footprint) touchMore(d *Dirty, class int, slot uint32, size uint64) uint64 {
	resident := f.Resident()
	var before, after uint64 // bytes of this slot
	if f.SlotsDiffer(class) {
		d.pages = dense.Reach(d.pages, int(slot))
		pages := uint32(roundUp(min(max(size, 1), 1<<class), f.pageShift))
		if pages <= d.pages[slot] {
			return 0
		}
		before, after = uint64(d.pages[slot])<<f.pageShift, uint64(pages)<<f.pageShift
		d.pages[slot] = pages
	}
	used := max(d.used, slot+1)
	spanBefore, spanAfter := uint64(d.used)<<class, uint64(used)<<class // bytes of the slab
	d.used = used
	if after == 0 && roundUp(spanBefore, f.pageShift) == roundUp(spanAfter, f.pageShift) {
		return 0 // on the same page as the slot before
	}
	for level := range f.units {
		if shift := f.shift(level); class > shift {
			f.units[level] += roundUp(after, shift) - roundUp(before, shift)
		} else {
			f.units[level] += roundUp(spanAfter, shift) - roundUp(spanBefore, shift)
		}
	}
	return f.Resident() - resident
}

// Release gives back all but the first page of a slot that spans pages, and returns how many bytes
// that was. Only Resident is right afterwards.
func (f *Footprint) Release(d *Dirty, slot uint32) uint64 {
	pages := uint64(d.pages[slot] - 1)
	d.pages[slot] = 1
	f.units[0] -= pages
	return pages << f.pageShift
}

// roundUp returns how many units of 2^shift hold n.
func roundUp(n uint64, shift int) uint64 { return (n + 1<<shift - 1) >> shift }

// Add adds another process's.
func (f *Footprint) Add(other *Footprint) {
	for level, count := range other.units {
		f.units[level] += count
	}
}

// Resident returns the bytes of the pages touched.
func (f *Footprint) Resident() uint64 { return f.units[0] << f.pageShift }

// PageTables returns the bytes that the kernel needs to map them.
func (f *Footprint) PageTables() uint64 { return (f.units[1] + f.units[2]) << f.pageShift }

// WithHugePages is what is resident if every touch brings in a whole transparent huge page.
func (f *Footprint) WithHugePages() uint64 { return f.units[1] << f.shift(1) }
