package figures

import "github.com/heaptape/heaptape/core"

// freesPerCollision is about how many frees by another thread make one thread lose a race, as measured
// on two cores.
const freesPerCollision = 500

// ResidentRange bounds what the real allocator would keep. A real thread that loses a race for a free
// list moves to another slab, which no model of one interleaving can foresee. There it may find free
// slots that others have left, and need less; or it may fill that slab as well, and need more.
func (f *Figures) ResidentRange(layout core.Layout, threads int) (low, high uint64) {
	p := &f.Pressure
	var collisions uint64
	for class := range p.Classes {
		collisions += p.Classes[class].CrossThreadFrees
	}
	collisions /= freesPerCollision
	if collisions == 0 && threads <= layout.Slabs() {
		return p.Footprint.Resident(), p.Footprint.Resident()
	}
	reached := min(uint64(layout.Slabs()), uint64(threads)+collisions)
	for class := range p.Classes {
		c := &p.Classes[class]
		var slots, fullest uint64
		for _, peak := range c.SlabPeaks {
			slots, fullest = slots+peak, max(fullest, peak)
		}
		if slots > 0 {
			perSlot := float64(c.Resident) / float64(slots)
			low += uint64(perSlot * float64(c.Peak))
			high += max(c.Resident, uint64(perSlot*float64(min(fullest*reached, c.Allocs))))
		}
	}
	return low, high
}
