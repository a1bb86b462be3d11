package core

// A Model hands out the offsets that a [Heap] would, for four bytes per slot ever used and no
// reservation. It and its threads belong to one goroutine.
type Model struct{ slabs *slabs }

// NewModel returns an empty model.
func NewModel(config Config) (*Model, error) {
	s, err := newSlabs(config)
	if err != nil {
		return nil, err
	}
	s.links = new([maxSlabs * classCount][]uint32)
	return &Model{s}, nil
}

// A ModelThread is a [Thread] of a Model. Offset zero stands for nil.
type ModelThread struct{ cursor cursor }

// NewThread returns a handle for one modelled thread.
func (m *Model) NewThread() *ModelThread { return &ModelThread{cursor{slabs: m.slabs, slab: -1}} }

// Alloc models [Thread.Alloc].
func (t *ModelThread) Alloc(size, align uint64) Offset {
	// As there, the first step of take is spelt out. A slot that has a link is no sentinel.
	if c, class := &t.cursor, Class(size, align); size != 0 && class <= MaxClass && c.slab >= 0 {
		first := offsetOf(c.slab, class, 0)
		list, links := c.list(first), c.links[listIndex(first)]
		if slot := uint32(*list); int(slot) < len(links) {
			*list = popped(*list, links[slot])
			return first | offsetOf(0, class, slot)
		}
	}
	return t.cursor.alloc(size, align)
}

// Free models [Thread.Free].
func (t *ModelThread) Free(o Offset) {
	if o != 0 {
		list := t.cursor.list(o)
		*list, *t.cursor.modelLink(o) = pushed(*list, o.Slot())
	}
}

// Realloc models [Thread.Realloc].
func (t *ModelThread) Realloc(old Offset, newSize, align uint64) Offset {
	if old == 0 {
		return t.Alloc(newSize, align)
	}
	moved := t.cursor.resize(old, newSize, align)
	if moved != old && moved != 0 {
		t.Free(old)
	}
	return moved
}

// Contention models [Thread.Contention]. Modelled threads never collide, so every failover comes
// from a full slab.
func (t *ModelThread) Contention() Contention { return t.cursor.contention }
