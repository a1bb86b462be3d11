package figures

import "github.com/heaptape/heaptape/core"

// shortfalls holds, for each class, how far the slots in use in it and all above it are below their peak.
// A slot moves the figures of its own class and of every smaller one. So the eight smallest classes each
// have a byte of one word, and move together.
type shortfalls struct {
	byClass [core.MaxClass + 1]uint64 // for those eight, what did not fit in the byte
	packed  uint64
	moves   int // since the bytes were filled
}

const (
	firstUnpacked = core.MinClass + 8
	// A byte starts with at most this, and has fewer moves. So it stays below 128, and is zero only if the whole figure is.
	fullByte = 64
)

// ones has, for each class, a one in the byte of each that is no larger.
var ones = func() (ones [core.MaxClass + 1]uint64) {
	for class := core.MinClass; class <= core.MaxClass; class++ {
		ones[class] = 0x0101_0101_0101_0101 >> (8 * max(firstUnpacked-1-class, 0))
	}
	return ones
}()

// take counts a slot that has come into use. A figure that is at zero stays there, as its peak rises.
func (s *shortfalls) take(class int) {
	s.packed -= (s.packed + 0x7f7f_7f7f_7f7f_7f7f) >> 7 & ones[class]
	for ; class >= firstUnpacked; class-- {
		s.byClass[class] -= min(s.byClass[class], 1)
	}
}

func (s *shortfalls) release(class int) {
	s.packed += ones[class]
	for ; class >= firstUnpacked; class-- {
		s.byClass[class]++
	}
}

// prepare comes before each operation, which may take one slot and release one.
func (s *shortfalls) prepare() {
	if s.moves++; s.moves == fullByte {
		s.refill(fullByte)
	}
}

// refill puts the bytes back, and then fills each with at most some number.
func (s *shortfalls) refill(most uint64) {
	var packed uint64
	for i := range 8 {
		whole := s.byClass[core.MinClass+i] + s.packed>>(8*i)&0xff
		part := min(whole, most)
		s.byClass[core.MinClass+i], packed = whole-part, packed|part<<(8*i)
	}
	s.packed, s.moves = packed, 1
}
