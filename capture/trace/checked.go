package trace

import (
	"maps"
	"math"
	"reflect"
	"slices"
)

// A checkedCatalog is a catalog being read from a file, which may say anything.
type checkedCatalog struct {
	Catalog
	rules rules

	// replaced holds the IDs of the entries that have changed since edited was last called for their
	// table. It stays empty until the first such call, so a Reader that is not being copied keeps none.
	replaced [tableCount]map[int]struct{}
}

// nextID returns the ID of a table's next new entry. The Reader's caller may have added entries of
// its own to the tables that nothing refers to, such as Warnings, and those are kept.
func (c *checkedCatalog) nextID(t tableID) uint64 {
	if t > stackTable {
		c.rules.counts[t] = t.entries(&c.Catalog).Len()
	}
	return c.rules.nextID(t)
}

// put stores an entry, which must be addressable, if the rules admit it.
func (c *checkedCatalog) put(t tableID, id uint64, entry reflect.Value) error {
	if err := c.rules.admit(t, id, entry); err != nil {
		return err
	}
	entries, index := t.entries(&c.Catalog), int(id-1)
	if index >= entries.Len() {
		entries.Grow(index + 1 - entries.Len())
		entries.SetLen(index + 1)
	} else if c.replaced[t] != nil && !reflect.DeepEqual(entries.Index(index).Interface(), entry.Interface()) {
		c.replaced[t][int(id)] = struct{}{}
	}
	entries.Index(index).Set(entry)
	return nil
}

// shortRecord returns the length of the first record, if it is all there and its size takes one byte. Otherwise it returns zero.
func shortRecord(records []byte) int {
	if len(records) < 2 || records[1] >= 0x80 || 2+int(records[1]) > len(records) {
		return 0
	}
	return 2 + int(records[1])
}

// addUsualStacks is a short cut for a compiler's million stacks. It takes the leading records that are sound
// ones, and returns the rest.
func (c *checkedCatalog) addUsualStacks(records []byte) []byte {
	for length := shortRecord(records); length > 0 && records[0] == tagStack; length = shortRecord(records) {
		body := column{records[:length], 2}
		back, location := body.number(), body.number()
		stack := relativeStack(StackID(c.rules.nextID(stackTable)), Stack{StackID(back), LocationID(location)})
		if body.failed() || back|location > math.MaxUint32 || !c.rules.admitsStack(stack) {
			break
		}
		if len(c.Stacks) == cap(c.Stacks) { // append would grow it by only a quarter
			c.Stacks = slices.Grow(c.Stacks, len(c.Stacks))
		}
		c.Stacks, records = append(c.Stacks, stack), records[length:]
	}
	return records
}

// add appends the entry that pointer points to, and returns its ID.
func (c *checkedCatalog) add(t tableID, pointer any) (uint64, error) {
	id := c.nextID(t)
	return id, c.put(t, id, reflect.ValueOf(pointer).Elem())
}

// edited makes the catalog an editFinder that need not search.
func (c *checkedCatalog) edited(t tableID, _ *Catalog) []int {
	if c.replaced[t] != nil && len(c.replaced[t]) == 0 {
		return nil
	}
	ids := slices.Sorted(maps.Keys(c.replaced[t]))
	c.replaced[t] = map[int]struct{}{}
	return ids
}
