package resident

import "github.com/heaptape/heaptape/internal/intmap"

// A district is 512 pages in a row, where some block has been. Allocators take address space in
// larger pieces than a page, so the whole district counts as the allocator's.
type district struct {
	live [districtPages]uint32 // the bytes of small blocks on each page
}

const (
	districtShift = 9
	districtPages = 1 << districtShift
)

// A pageTable finds districts by page number.
type pageTable struct {
	indexes   intmap.Map[uint32] // by district number, plus one
	districts []*district        // from 1
	recent    [256]struct {
		key uint64
		*district
	}
}

// atHand returns a district if it was found lately, and otherwise nil.
func (t *pageTable) atHand(page uint64) *district {
	key := page>>districtShift + 1
	if recent := &t.recent[key%uint64(len(t.recent))]; recent.key == key {
		return recent.district
	}
	return nil
}

// find returns nil if no block has been there.
func (t *pageTable) find(page uint64) *district {
	key := page>>districtShift + 1
	recent := &t.recent[key%uint64(len(t.recent))]
	if recent.key != key {
		index := t.indexes.Get(key)
		if index == 0 {
			return nil
		}
		recent.key, recent.district = key, t.districts[index-1]
	}
	return recent.district
}

// claim is like find, and makes the district if it is new.
func (t *pageTable) claim(page uint64) *district {
	if d := t.find(page); d != nil {
		return d
	}
	t.districts = append(t.districts, &district{})
	t.indexes.Put(page>>districtShift+1, uint32(len(t.districts)))
	return t.find(page)
}
