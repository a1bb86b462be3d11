package blocks

import (
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// An addressMap finds a live block by its exact address. The checker has a structure of its own for
// that, as it must find a block's neighbours too; keeping them in order takes twice the time.
//
// Small blocks lie side by side and are mostly used in that order, which a hash table would
// scatter. So a page that has one gets a leaf, with a place for every 32 bytes. Other blocks, and
// those whose place is taken, are hashed.
type addressMap struct {
	leafIDs intmap.Map[leafID] // by page
	leaves  []leaf             // from 1
	counts  []uint16           // of each leaf's blocks
	numbers dense.Numbers[leafID]
	others  intmap.Map[ID]
	hashed  [1 << 16]uint32 // counts others by some bits of their addresses, which spares most lookups

	recent [1 << 12]recentLeaf // in front of leafIDs
}

type leafID uint32

type recentLeaf struct {
	page uint64 // plus one, as in leafIDs
	leaf leafID
}

const (
	pageShift  = 12
	smallBlock = 256
	placeShift = 5 // glibc's blocks are at least this far apart
	placeMask  = 1<<placeShift - 1
)

type leaf [1 << (pageShift - placeShift)]place

// A place holds a block's ID, above the low bits of its address, or zero. A block whose ID is too
// large for that is hashed.
type place uint32

const largestPlacedID = 1<<(32-placeShift) - 1

func placeFor(block ID, addr uint64) place { return place(block)<<placeShift | place(addr&placeMask) }

func (p place) block() ID              { return ID(p >> placeShift) }
func (p place) holds(addr uint64) bool { return p != 0 && p&placeMask == place(addr&placeMask) }

func placeIndex(addr uint64) uint64 { return addr & (1<<pageShift - 1) >> placeShift }

func (m *addressMap) recentFor(addr uint64) *recentLeaf {
	return &m.recent[addr>>pageShift%uint64(len(m.recent))]
}

func (m *addressMap) leafOf(addr uint64) leafID {
	recent := m.recentFor(addr)
	if page := addr>>pageShift + 1; recent.page != page {
		recent.page, recent.leaf = page, m.leafIDs.Get(page)
	}
	return recent.leaf
}

// put adds a block, and returns the one that had its address, or zero.
func (m *addressMap) put(addr, size uint64, block ID) (old ID) {
	id := m.leafOf(addr)
	if id == 0 && size <= smallBlock {
		id = m.numbers.Take()
		m.leaves, m.counts = dense.Reach(m.leaves, int(id)), dense.Reach(m.counts, int(id))
		m.leafIDs.Put(addr>>pageShift+1, id)
		m.recentFor(addr).leaf = id
	}
	if id != 0 {
		at := &m.leaves[id][placeIndex(addr)]
		if at.holds(addr) {
			old, *at = at.block(), 0
			m.counts[id]--
		}
		if *at == 0 && block <= largestPlacedID {
			*at = placeFor(block, addr)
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

func (m *addressMap) takeOther(addr uint64) ID {
	block := m.others.Take(addr)
	if block != 0 {
		m.hashed[hashedIndex(addr)]--
	}
	return block
}

// take removes the block at an address, and returns it, or zero.
func (m *addressMap) take(addr uint64) ID {
	id := m.leafOf(addr)
	if id == 0 || !m.leaves[id][placeIndex(addr)].holds(addr) {
		return m.takeOther(addr)
	}
	at := &m.leaves[id][placeIndex(addr)]
	block := at.block()
	*at = 0
	m.counts[id]--
	if m.counts[id] == 0 {
		m.leafIDs.Take(addr>>pageShift + 1)
		m.recentFor(addr).leaf = 0
		m.numbers.Give(id)
	}
	return block
}

// placeOf returns an address's place in its page's leaf, or nil.
func (m *addressMap) placeOf(addr uint64) *place {
	if id := m.leafOf(addr); id != 0 {
		return &m.leaves[id][placeIndex(addr)]
	}
	return nil
}
