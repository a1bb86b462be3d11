package leaks

import (
	"cmp"
	"slices"
	"sort"
)

// A node is a block's place in an index, from the lowest address.
type node uint32

const noNode = ^node(0)

// An index finds the block that an address is in.
type index struct {
	blocks    []block
	districts map[uint64]*district // those in which a block starts
	last      *district
	lastKey   uint64
}

const districtPages = 4096

// A district holds, for each of its pages and for the page after, the first block that starts there or later.
type district [districtPages + 1]node

func newIndex(all []block) *index {
	x := &index{blocks: make([]block, 0, len(all)), districts: map[uint64]*district{}, lastKey: ^uint64(0)}
	for _, b := range all {
		if b.addr != 0 {
			x.blocks = append(x.blocks, b)
		}
	}
	slices.SortFunc(x.blocks, func(a, b block) int { return cmp.Compare(a.addr, b.addr) })
	for next := 0; next < len(x.blocks); {
		key, d := x.blocks[next].addr/pageSize/districtPages, new(district)
		x.districts[key] = d
		for page := range d {
			for next < len(x.blocks) && x.blocks[next].addr/pageSize < key*districtPages+uint64(page) {
				next++
			}
			d[page] = node(next)
		}
	}
	return x
}

// end gives a block of no bytes one, so that it can be pointed to.
func (b block) end() uint64 { return b.addr + max(b.size, 1) }

func (x *index) find(address uint64) node {
	if len(x.blocks) == 0 || address < x.blocks[0].addr || address >= x.blocks[len(x.blocks)-1].end() {
		return noNode
	}
	page := address / pageSize
	if key := page / districtPages; key != x.lastKey {
		x.last, x.lastKey = x.districts[key], key
	}
	from, to := 0, len(x.blocks)
	if x.last != nil {
		from, to = int(x.last[page%districtPages]), int(x.last[page%districtPages+1])
	}
	found := from - 1 + sort.Search(to-from, func(i int) bool { return x.blocks[from+i].addr > address })
	if address >= x.blocks[found].end() {
		return noNode
	}
	return node(found)
}
