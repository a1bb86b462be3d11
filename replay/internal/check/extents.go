package check

import (
	"github.com/google/btree"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// extents holds live blocks in the order of their addresses, so that a new one's neighbours can be
// found. Blocks that start in one 4 KiB region share a sorted list, found by hashing, and regions
// are linked in order. Only a region's coming and going costs a search of a tree.
//
// The address map of package blocks shares only intmap and dense with this. It gives each 32 bytes
// of a page a fixed place and hashes the blocks that do not fit, so it has no order to find a
// neighbour by, and its 320 KiB of fixed tables are too much for each of many processes. Used the
// other way round, keeping blocks in order would double the time of every analysis's look-ups.
type extents struct {
	regionIDs intmap.Map[regionID] // by number plus one; empty while there are only fewRegions
	regions   []region             // from 1
	numbers   dense.Numbers[regionID]
	ordered   *btree.BTreeG[regionKey]
	latest    regionID // the one that find last used

	// A region that empties lingers for a while, as it is likely to be used again soon.
	emptied [16]regionID
	oldest  int
}

type (
	regionID uint32 // an index of extents.regions
	blockID  uint32 // an index of heapState.blocks
)

const (
	regionShift = 12

	// Up to fewRegions are searched one by one, which spares a small process a hash table. It is
	// less than the number that may linger, so none of them has been removed.
	fewRegions = 8
)

type region struct {
	number         uint64 // its address, shifted by regionShift
	previous, next regionID
	lingering      bool // it is in extents.emptied
	entries        []entry
}

type regionKey struct {
	number uint64
	id     regionID
}

// An entry holds, from the top, a block's offset in its region, its size up to sizeLimit, and its
// ID. So most checks never load the block itself.
type entry uint64

const (
	offsetShift = 51
	sizeLimit   = 1<<(offsetShift-32) - 1
)

func (e entry) block() blockID { return blockID(e) }
func (e entry) size() uint64   { return uint64(e >> 32 & sizeLimit) }
func (e entry) offset() uint64 { return uint64(e >> offsetShift) }

func offsetKey(addr uint64) entry { return entry(addr&(1<<regionShift-1)) << offsetShift }

// A neighbour is a block's address and entry. Both are zero if there is none.
type neighbour struct {
	addr uint64
	entry
}

func (r *region) neighbour(index int) neighbour {
	return neighbour{r.number<<regionShift | r.entries[index].offset(), r.entries[index]}
}

// A place is where an address is, or would be.
type place struct {
	region regionID
	index  int
}

// find returns an address's place, and the block that starts there, if one does.
func (x *extents) find(addr uint64) (place, blockID) {
	id := x.latest
	if number := addr >> regionShift; id == 0 || x.regions[id].number != number {
		id = x.regionIDs.Get(number + 1)
		if id == 0 {
			id = x.unhashedRegion(number)
		}
		x.latest = id
	}
	entries, key := x.regions[id].entries, offsetKey(addr)
	low := 0
	for size := len(entries); size > 0; size /= 2 { // without a branch to mispredict
		low += int(int64(entries[low+size/2]-key)>>63) & ((size + 1) / 2)
	}
	if low < len(entries) && entries[low].offset() == key.offset() {
		return place{id, low}, entries[low].block()
	}
	return place{id, low}, 0
}

// warm loads what find will need for up to warmedEvents, so that the cache misses overlap.
func (x *extents) warm(events []trace.Event) {
	var lists [warmedEvents][]entry
	for i := range events {
		lists[i] = x.regions[x.regionIDs.Get(events[i].Addr>>regionShift+1)].entries
	}
	dense.Warm(len(events), func(i int) uint64 {
		entries, n := lists[i], len(lists[i])
		if n == 0 {
			return 0
		}
		return uint64(entries[0] + entries[n/4] + entries[n/2] + entries[3*n/4] + entries[n-1])
	})
}

// neighbours returns the blocks on either side of a free place.
func (x *extents) neighbours(p place) (before, after neighbour) {
	r := &x.regions[p.region]
	if p.index > 0 {
		before = r.neighbour(p.index - 1)
	}
	for id := r.previous; before.entry == 0 && id != 0; id = x.regions[id].previous {
		if n := len(x.regions[id].entries); n > 0 {
			before = x.regions[id].neighbour(n - 1)
		}
	}
	if p.index < len(r.entries) {
		after = r.neighbour(p.index)
	}
	for id := r.next; after.entry == 0 && id != 0; id = x.regions[id].next {
		if len(x.regions[id].entries) > 0 {
			after = x.regions[id].neighbour(0)
		}
	}
	return before, after
}

func (x *extents) insert(p place, addr, size uint64, block blockID) {
	r := &x.regions[p.region]
	r.entries = append(r.entries, 0)
	if p.index < len(r.entries)-1 {
		copy(r.entries[p.index+1:], r.entries[p.index:])
	}
	r.entries[p.index] = offsetKey(addr) | entry(min(size, sizeLimit))<<32 | entry(block)
}

func (x *extents) remove(p place) {
	r := &x.regions[p.region]
	if p.index < len(r.entries)-1 {
		copy(r.entries[p.index:], r.entries[p.index+1:])
	}
	r.entries = r.entries[:len(r.entries)-1]
	if len(r.entries) == 0 {
		x.linger(p.region)
	}
}

// linger notes that a region is empty, and removes the one that was noted longest ago if it still is.
func (x *extents) linger(id regionID) {
	if x.regions[id].lingering {
		return
	}
	old := x.emptied[x.oldest]
	x.emptied[x.oldest], x.oldest = id, (x.oldest+1)%len(x.emptied)
	x.regions[id].lingering = true
	r := &x.regions[old]
	r.lingering = false
	if old == 0 || len(r.entries) > 0 {
		return
	}
	x.regions[r.previous].next, x.regions[r.next].previous = r.next, r.previous
	x.regionIDs.Take(r.number + 1)
	x.ordered.Delete(regionKey{number: r.number})
	x.numbers.Give(old)
	if x.latest == old {
		x.latest = 0
	}
}

// unhashedRegion finds or adds a region that is not in regionIDs.
func (x *extents) unhashedRegion(number uint64) regionID {
	for id := 1; x.regionIDs.Len() == 0 && id < len(x.regions); id++ {
		if x.regions[id].number == number {
			return regionID(id)
		}
	}
	return x.addRegion(number)
}

// addRegion links in an empty region. Region 0 stands before the first and after the last.
func (x *extents) addRegion(number uint64) regionID {
	if x.regions == nil {
		x.regions = make([]region, 1)
		x.ordered = btree.NewG(16, func(a, b regionKey) bool { return a.number < b.number })
	}
	id := x.numbers.Take()
	x.regions = dense.Reach(x.regions, int(id))
	x.linger(id)
	previous := x.regionIDs.Get(number)
	if previous == 0 {
		x.ordered.DescendLessOrEqual(regionKey{number: number}, func(key regionKey) bool { previous = key.id; return false })
	}
	r := &x.regions[id]
	r.number, r.previous, r.next = number, previous, x.regions[previous].next
	x.regions[r.previous].next, x.regions[r.next].previous = id, id
	if x.regionIDs.Len() > 0 {
		x.regionIDs.Put(number+1, id)
	} else if id > fewRegions {
		for each := regionID(1); each <= id; each++ {
			x.regionIDs.Put(x.regions[each].number+1, each)
		}
	}
	x.ordered.ReplaceOrInsert(regionKey{number, id})
	return id
}
