package debuginfo

import (
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// Holding returns, in order, those of some sorted addresses that are in the unit's code.
func (u *Unit) Holding(addresses []uint64) (held []uint64, err error) {
	err = elffile.Guard(func() error {
		u.eachRange(&u.head, func(low, high uint64) {
			first, end := between(addresses, low, high)
			held = append(held, addresses[first:end]...)
		})
		return nil
	})
	slices.Sort(held)
	return slices.Compact(held), err
}

// isDiscarded says whether code is where a linker moves what it leaves out.
func isDiscarded(address uint64) bool { return address <= 1 }

// between returns the bounds of the part of a sorted list that is from low up to high.
func between(addresses []uint64, low, high uint64) (first, end int) {
	if len(addresses) == 0 || isDiscarded(low) || high <= addresses[0] || low > addresses[len(addresses)-1] {
		return 0, 0
	}
	first, _ = slices.BinarySearch(addresses, low)
	for end = first; end < len(addresses) && addresses[end] < high; {
		end++
	}
	return first, end
}

// eachRange passes on each stretch of an entry's code.
func (u *Unit) eachRange(e *entry, use func(low, high uint64)) {
	list, high := e[rangeList], e[highPC]
	switch {
	case list.form == formRnglistx:
		base := u.head[rangeListsBase].number
		c := u.data.cursor(u.data.rangeLists, base+list.number*uint64(u.offsetSize))
		u.readRangeList(base+c.fixed(u.offsetSize), use)
	case list.form != 0 && u.version >= 5:
		u.readRangeList(list.number, use)
	case list.form != 0:
		u.readPairs(list.number, use)
	case high.form == formAddr || high.form.isAddressIndex():
		use(u.address(e[lowPC]), u.address(high))
	case high.form != 0: // a length
		low := u.address(e[lowPC])
		use(low, low+high.number)
	}
}

// readPairs reads a list in .debug_ranges.
func (u *Unit) readPairs(offset uint64, use func(low, high uint64)) {
	c, base, highest := u.data.cursor(u.ranges, offset), u.baseAddress, uint64(1)<<(8*u.addressSize)-1
	for c.more() {
		switch low, high := c.fixed(u.addressSize), c.fixed(u.addressSize); {
		case low == 0 && high == 0:
			return
		case low == highest:
			base = high
		default:
			use(base+low, base+high)
		}
	}
}

// readRangeList reads one in .debug_rnglists.
func (u *Unit) readRangeList(offset uint64, use func(low, high uint64)) {
	const end, baseAddressx, startxEndx, startxLength, offsetPair, baseAddress, startEnd, startLength = 0, 1, 2, 3, 4, 5, 6, 7
	c, base := u.data.cursor(u.data.rangeLists, offset), u.baseAddress
	for {
		switch kind := c.byte(); kind {
		case end:
			return
		case baseAddressx:
			base = u.indexedAddress(c.unsigned())
		case baseAddress:
			base = c.fixed(u.addressSize)
		case offsetPair:
			use(base+c.unsigned(), base+c.unsigned())
		case startxEndx:
			use(u.indexedAddress(c.unsigned()), u.indexedAddress(c.unsigned()))
		case startEnd:
			use(c.fixed(u.addressSize), c.fixed(u.addressSize))
		case startxLength:
			low := u.indexedAddress(c.unsigned())
			use(low, low+c.unsigned())
		case startLength:
			low := c.fixed(u.addressSize)
			use(low, low+c.unsigned())
		default:
			panic(fmt.Sprintf("a list of ranges has an entry of kind %d", kind))
		}
	}
}
