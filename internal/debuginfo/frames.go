package debuginfo

import (
	"cmp"
	"debug/dwarf"
	"math"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// A Frame is one function's activation. What is not known is empty.
type Frame struct {
	Name, LinkageName string
	File              string
	Line              int
}

// Found is what a unit says of one address.
type Found struct {
	Frames     []Frame // from the innermost
	InFunction bool    // otherwise there is at most one frame, which has only a file and a line
}

// Find looks some sorted addresses up. If the unit is a skeleton, split is the rest of it, or nil.
// With an error, it returns what could be read.
func (u *Unit) Find(addresses []uint64, split *Unit) (found []Found, err error) {
	found = make([]Found, len(addresses))
	return found, elffile.Guard(func() error {
		lines := u.readLineTable()
		positions := lines.positions(addresses)
		for i, p := range positions {
			if p.isKnown {
				found[i].Frames = []Frame{{File: lines.path(p.file), Line: p.line}}
			}
		}
		known := names{}
		for i, scopes := range cmp.Or(split, u).scopes(addresses) {
			// The line table has the innermost frame's position, and each inlined scope has its caller's.
			frames, at := make([]Frame, 0, len(scopes)), positions[i]
			for _, s := range slices.Backward(scopes) {
				f := known.of(s.place, 0)
				if at.isKnown && lines.path(at.file) != "" {
					f.File, f.Line = lines.path(at.file), at.line
				}
				frames, at = append(frames, f), s.call
			}
			if len(frames) > 0 {
				found[i] = Found{frames, true}
			}
		}
		return nil
	})
}

// A scope is a function, or a copy of one that was inlined.
type scope struct {
	place
	call position // of a copy
}

// A scopeSearch finds the function around each address, and then those inlined into it there.
type scopeSearch struct {
	unit      *Unit
	addresses []uint64
	found     [][]scope
	missing   int // addresses that are in no function so far
}

// scopes passes every entry until the last address is found, since gcc puts a lambda's code inside the entry
// of the function that defines it. Where a linker has folded functions into one, the first counts.
func (u *Unit) scopes(addresses []uint64) [][]scope {
	s := scopeSearch{u, addresses, make([][]scope, len(addresses)), len(addresses)}
	c := u.data.cursor(u.info, uint64(u.first))
	s.search(&c, place{}, 0)
	return s.found
}

// search reads entries up to the end of their list. They are inside a scope that holds some address, unless that is zero.
func (s *scopeSearch) search(c *cursor, around place, nesting int) {
	const deepestNesting = 10_000
	u, layouts := s.unit, s.unit.layouts()
	barren := math.MaxInt // no copy that is deeper than this holds an address
	if around.unit == nil {
		barren = -1
	}
	for depth := 0; depth >= 0 && c.more() && (s.missing > 0 || around.unit != nil); {
		here := place{u, uint64(c.at)}
		code := c.unsigned()
		if code == 0 {
			if depth--; depth <= barren {
				barren = math.MaxInt
			}
			continue
		}
		switch l := &layouts[code]; {
		case l.hasCode && (l.tag == dwarf.TagSubprogram || depth <= barren):
			holds := s.note(c, l, here, around)
			if l.hasChildren && holds && nesting < deepestNesting {
				s.search(c, here, nesting+1)
				continue
			} else if l.hasChildren {
				barren = min(barren, depth)
			}
		case l.size == varies:
			u.skipEntry(c, l)
		case l.tag == 0:
			panic("an entry has a code that is not defined")
		default:
			c.at += l.size
		}
		if layouts[code].hasChildren {
			depth++
		}
	}
}

// note reads a scope's entry, adds it to the addresses that it holds, and says whether there are any.
func (s *scopeSearch) note(c *cursor, l *layout, here, around place) (holds bool) {
	var e entry
	s.unit.readEntry(c, l, &e)
	s.unit.eachRange(&e, func(low, high uint64) {
		first, end := between(s.addresses, low, high)
		for i := first; i < end; i++ {
			outer := s.found[i]
			if l.tag == dwarf.TagSubprogram && len(outer) == 0 {
				s.found[i], holds = append(outer, scope{place: here}), true
				s.missing--
			} else if l.tag != dwarf.TagSubprogram && len(outer) > 0 && outer[len(outer)-1].place == around {
				call := position{e[callFile].number, int(e[callLine].number), e[callFile].form != 0}
				s.found[i], holds = append(outer, scope{here, call}), true
			}
		}
	})
	return holds
}

// names keeps those that have been read, as frames with no position.
type names map[place]Frame

// of follows a function's entry to its abstract instance or its declaration, where the names are.
// The reference may dangle, as in gcc's split units with -flto.
func (known names) of(p place, hops int) Frame {
	const mostHops = 8
	f, isKnown := known[p]
	u := p.unit
	if isKnown || hops > mostHops || u == nil || p.offset >= uint64(len(u.info)) {
		return f
	}
	c, layouts := u.data.cursor(u.info, p.offset), u.layouts()
	if code := c.unsigned(); code < uint64(len(layouts)) && layouts[code].isFunction() {
		var e entry
		u.readEntry(&c, &layouts[code], &e)
		f = Frame{Name: u.text(e[name], u.info), LinkageName: u.text(e[linkageName], u.info)}
		for _, reference := range []field{abstractOrigin, specification} {
			if f.LinkageName == "" {
				more := known.of(u.target(e[reference]), hops+1)
				f = Frame{Name: cmp.Or(f.Name, more.Name), LinkageName: more.LinkageName}
			}
		}
	}
	known[p] = f
	return f
}
