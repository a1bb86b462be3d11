// Package intmap is a hash table for the lookups that are made once per event. It takes a third of
// the time of a Go map when keys come and go, as addresses do.
package intmap

import "github.com/heaptape/heaptape/internal/dense"

// A Map maps keys to IDs, neither of which may be zero. The zero Map is empty.
type Map[ID ~uint32] struct {
	slots []slot // linear probing, at most half full
	shift uint8
	count int
}

// A slot is 12 bytes; a uint64 key would pad it to 16.
type slot struct{ low, high, value uint32 }

func (s *slot) key() uint64 { return uint64(s.high)<<32 | uint64(s.low) }

const multiplier = 0x9e3779b97f4a7c15

func (m *Map[ID]) home(key uint64) int { return int(key * multiplier >> (m.shift & 63)) }

func (m *Map[ID]) find(key uint64) int {
	i := m.home(key)
	for m.slots[i].value != 0 && m.slots[i].key() != key {
		i = (i + 1) & (len(m.slots) - 1)
	}
	return i
}

// Len returns the number of keys.
func (m *Map[ID]) Len() int { return m.count }

// Get returns a key's value, or zero.
func (m *Map[ID]) Get(key uint64) ID {
	// This repeats find, in few enough steps to be inlined.
	for i := key * multiplier >> (m.shift & 63); i < uint64(len(m.slots)); i = (i + 1) & uint64(len(m.slots)-1) {
		if s := &m.slots[i]; s.key() == key || s.value == 0 {
			return ID(s.value)
		}
	}
	return 0
}

// Peek loads the first place that Get would look at, for [dense.Warm]. The map must not be empty.
func (m *Map[ID]) Peek(key uint64) uint64 { return uint64(m.slots[m.home(key)].value) }

// Put sets a key's value, and returns the one it had, or zero.
func (m *Map[ID]) Put(key uint64, value ID) ID {
	if m.count >= len(m.slots)/2 {
		m.grow()
	}
	s := &m.slots[m.find(key)]
	old := ID(s.value)
	*s = slot{uint32(key), uint32(key >> 32), uint32(value)}
	if old == 0 {
		m.count++
	}
	return old
}

// Take removes a key, and returns the value it had, or zero.
func (m *Map[ID]) Take(key uint64) ID {
	if m.count == 0 {
		return 0
	}
	hole := m.find(key)
	value := ID(m.slots[hole].value)
	if value == 0 {
		return 0
	}
	// Move back each later entry of the cluster that the hole would cut off from its home.
	mask := len(m.slots) - 1
	for i := (hole + 1) & mask; m.slots[i].value != 0; i = (i + 1) & mask {
		if (i-m.home(m.slots[i].key()))&mask >= (i-hole)&mask {
			m.slots[hole], hole = m.slots[i], i
		}
	}
	m.slots[hole].value = 0
	m.count--
	return value
}

func (m *Map[ID]) grow() {
	old := m.slots
	m.shift--
	if old == nil {
		m.shift = 64 - 6
	}
	m.slots = dense.Make[slot](1 << (64 - m.shift))
	clear(m.slots) // see dense.extend
	for _, s := range old {
		if s.value != 0 {
			m.slots[m.find(s.key())] = s
		}
	}
	dense.Release(old)
}
