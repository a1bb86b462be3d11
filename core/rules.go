// Package core is the smalloc allocator, a design by Zooko Wilcox-O'Hearn, in Go.
//
// A [Heap] reserves terabytes of address space and uses it sparsely, so that an address alone
// says where its block belongs:
//
//	offset = slab<<39 | class<<34 | slot<<class
//
// Class c holds slots of 2^c bytes, for c from 2 to 31. Each class has 32 slabs, and each slab
// has one free list. An allocation goes like this:
//
//  1. Round the size and the alignment up to a class.
//  2. Pop the free list of that class in the thread's slab, with one compare-and-swap.
//  3. If the slab is full, or another thread won the race, try the next slab, and keep to it.
//  4. After a lap that met a full slab, go on to the next class. Past class 31, refuse.
//
// A free pushes the slot on its own slab's list. A realloc that outgrows its slot moves to the
// class that the [Grower] rule picks. Memory is not given back before [Heap.Close], unless
// [Config.ReleaseFrom] says so.
//
// A [Model] follows the same code and returns the same offsets, with no memory behind them.
package core

import (
	"fmt"
	"math/bits"
)

// The smallest and the largest size class. A slot must hold a four-byte free-list link.
const (
	MinClass = 2
	MaxClass = 31
)

const (
	classShift = 34
	slabShift  = 39
	classCount = 1 << (slabShift - classShift)
	maxSlabs   = 64
)

// Class returns the class that serves a request. Above [MaxClass], smalloc refuses it.
// An alignment of 0 counts as 1.
func Class(size, align uint64) int {
	return bits.Len64(max(size, align, 1<<MinClass) - 1)
}

// A Layout is the slab geometry of one smalloc release. The zero value is [Layout75].
type Layout int

const (
	// Layout75 has 32 slabs per class, in 16 TiB of address space.
	Layout75 Layout = iota
	// Layout76 has 64 slabs of half the size, in 32 TiB. A moving realloc starts at the old
	// block's slab instead of the thread's.
	Layout76
)

// String returns the number of the smalloc release, as "7.5".
func (l Layout) String() string {
	switch l {
	case Layout75:
		return "7.5"
	case Layout76:
		return "7.6"
	}
	return fmt.Sprintf("Layout(%d)", int(l))
}

// slabDoublings says how often the layout doubles 7.5's number of slabs, and so halves their size.
func (l Layout) slabDoublings() int {
	if l == Layout76 {
		return 1
	}
	return 0
}

// Slabs returns the number of slabs in each class.
func (l Layout) Slabs() int { return 32 << l.slabDoublings() }

// SlotsPerSlab returns how many blocks of a class one slab holds. The slots are numbered from
// zero, so this is also the number that ends a free list.
func (l Layout) SlotsPerSlab(class int) uint64 { return 1<<(classShift-l.slabDoublings()-class) - 1 }

// nextSlab steps by a number coprime to the slab count, so a lap visits every slab, and a
// displaced thread does not land on its neighbour.
func (l Layout) nextSlab(slab int) int {
	step := [...]int{Layout75: 7, Layout76: 21}[l]
	return (slab + step) & (l.Slabs() - 1)
}

// A Grower is the rule for blocks that outgrow their slot: when the new size is above Threshold,
// the block moves to the smallest of Targets that holds it, in the hope that it never moves again.
// With no targets the rule is off. All values are powers of two, and Targets ascend.
type Grower struct {
	Threshold uint64   // the largest new size, in bytes, that the rule leaves alone
	Targets   []uint64 // the slot sizes, in bytes, that larger blocks move to
}

// DefaultGrower returns smalloc's own rule: a block too large to share a page moves to 4 MiB.
func DefaultGrower(pageSize uint64) Grower {
	return Grower{Threshold: pageSize / 2, Targets: []uint64{4 << 20}}
}

// Promote returns the class that a growing block moves to when its new size needs the given one.
func (g Grower) Promote(class int) int {
	if class <= MaxClass && 1<<class > g.Threshold {
		for _, target := range g.Targets {
			if target >= 1<<class {
				return Class(target, 1)
			}
		}
	}
	return class
}

// Config chooses the rules of a [Heap] or a [Model]. The zero value is smalloc 7.5 on 4 KiB pages.
type Config struct {
	Layout Layout  // the number and the size of the slabs
	Grower *Grower // where growing blocks move to; nil means DefaultGrower(4096)

	// The rest are not smalloc's own. They change no offset, so a Model ignores them.

	// ReleaseFrom is the smallest slot size, a power of two from 8 KiB, at which a free gives the slot's
	// pages back to the system, but for the first. Zero means never.
	ReleaseFrom uint64
	HugePages   bool // ask for transparent huge pages, as if they were always on
}

func (c Config) validate() error {
	if c.Layout != Layout75 && c.Layout != Layout76 {
		return fmt.Errorf("smalloc has no layout number %d", int(c.Layout))
	}
	if from := c.ReleaseFrom; from != 0 && (bits.OnesCount64(from) != 1 || from < 8<<10 || from > 1<<MaxClass) {
		return fmt.Errorf("the size to release from, %d bytes, must be a power of two from 8 KiB to 2 GiB", from)
	}
	if c.Grower == nil || len(c.Grower.Targets) == 0 {
		return nil
	}
	below := c.Grower.Threshold
	if bits.OnesCount64(below) != 1 {
		return fmt.Errorf("the grower threshold, %d bytes, is not a power of two", below)
	}
	for _, target := range c.Grower.Targets {
		if bits.OnesCount64(target) != 1 || target <= below || target > 1<<MaxClass {
			return fmt.Errorf("the grower target, %d bytes, must be a power of two above %d bytes and at most 2 GiB",
				target, below)
		}
		below = target
	}
	return nil
}

// An Offset is a slot's distance from the start of the heap. No slot has offset zero.
type Offset uint64

// Slab returns the number of the slab that holds the slot.
func (o Offset) Slab() int { return int(o>>slabShift) & (maxSlabs - 1) }

// Class returns the slot's class.
func (o Offset) Class() int { return int(o>>classShift) & (classCount - 1) }

// Slot returns the slot's number within its slab.
func (o Offset) Slot() uint32 { return uint32(o & (1<<classShift - 1) >> o.Class()) }

func offsetOf(slab, class int, slot uint32) Offset {
	return Offset(slab)<<slabShift | Offset(class)<<classShift | Offset(slot)<<(class&(classCount-1))
}
