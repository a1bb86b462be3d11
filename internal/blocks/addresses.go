package blocks

import (
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// An addressMap finds a live block's number by its address.
//
// Small blocks lie side by side and are mostly used in that order, which a hash table would
// scatter. So a page that has one gets a leaf, with a place for every 32 bytes. Other blocks, and
// those whose place is taken, are hashed.
type addressMap struct {
	leafIDs intmap.Map // by page
	leaves  []leaf     // from 1
	counts  []uint16   // of each leaf's blocks
	numbers dense.Numbers
	others  intmap.Map
	hashed  [1 << 16]uint32 // counts others by some bits of their addresses, which spares most lookups

	recent [1 << 12]recentLeaf // in front of leafIDs
}

type recentLeaf struct {
	page uint64 // plus one, as in leafIDs
	leaf uint32
}

const (
	pageShift  = 12
	smallBlock = 256
	placeShift = 5 // glibc's blocks are at least this far apart
	placeMask  = 1<<placeShift - 1
)

// A leaf's place holds a block's number, above the low bits of its address. A number that is
// too large for that is hashed.
type leaf [1 << (pageShift - placeShift)]uint32

func placeIndex(addr uint64) uint64 { return addr & (1<<pageShift - 1) >> placeShift }

func (m *addressMap) recentFor(addr uint64) *recentLeaf {
	return &m.recent[addr>>pageShift%uint64(len(m.recent))]
}

func (m *addressMap) leafOf(addr uint64) uint32 {
	recent := m.recentFor(addr)
	if page := addr>>pageShift + 1; recent.page != page {
		recent.page, recent.leaf = page, m.leafIDs.Get(page)
	}
	return recent.leaf
}

// put adds a block, and returns the one that had its address, or zero.
func (m *addressMap) put(addr, size uint64, block uint32) (old uint32) {
	id := m.leafOf(addr)
	if id == 0 && size <= smallBlock {
		id = m.numbers.Take()
		m.leaves, m.counts = dense.Reach(m.leaves, int(id)), dense.Reach(m.counts, int(id))
		m.leafIDs.Put(addr>>pageShift+1, id)
		m.recentFor(addr).leaf = id
	}
	if id != 0 {
		l := &m.leaves[id]
		place := &l[placeIndex(addr)]
		if *place != 0 && *place&placeMask == uint32(addr&placeMask) {
			old, *place = *place>>placeShift, 0
			m.counts[id]--
		}
		if *place == 0 && block < 1<<(32-placeShift) {
			*place = block<<placeShift | uint32(addr&placeMask)
			m.counts[id]++
			if m.hashed[hashedIndex(addr)] != 0 {
				old |= m.takeOther(addr)
			}
			return old
		}
	}
	replaced := m.others.Put(addr, block)
	if replaced == 0 {
		m.hashed[hashedIndex(addr)]++
	}
	return old | replaced
}

func hashedIndex(addr uint64) uint16 { return uint16(addr >> 8) }

func (m *addressMap) takeOther(addr uint64) uint32 {
	block := m.others.Take(addr)
	if block != 0 {
		m.hashed[hashedIndex(addr)]--
	}
	return block
}

// take removes the block at an address, and returns it, or zero.
func (m *addressMap) take(addr uint64) uint32 {
	if id := m.leafOf(addr); id != 0 {
		l := &m.leaves[id]
		if place := l[placeIndex(addr)]; place != 0 && place&placeMask == uint32(addr&placeMask) {
			l[placeIndex(addr)] = 0
			if m.counts[id]--; m.counts[id] == 0 {
				m.leafIDs.Take(addr>>pageShift + 1)
				m.recentFor(addr).leaf = 0
				m.numbers.Give(id)
			}
			return place >> placeShift
		}
	}
	return m.takeOther(addr)
}

// placeOf returns an address's place in its page's leaf, or nil.
func (m *addressMap) placeOf(addr uint64) *uint32 {
	if id := m.leafOf(addr); id != 0 {
		return &m.leaves[id][placeIndex(addr)]
	}
	return nil
}
