package capture

import (
	"slices"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/intmap"
)

// A stackTable finds the catalog's modules, locations and stacks by their contents. A location is
// relative to its module, so processes share them.
type stackTable struct {
	catalog   *trace.Catalog
	modules   map[trace.Module]*module
	locations map[trace.Location]trace.LocationID
	recent    [1 << 14]recentLocation // in front of that
	cutRoots  map[cutRoot]trace.StackID

	// Most stacks are the caller of one other at most, which was made just after them. That is found
	// without a look at the hash table, where a compiler's million would each miss the cache.
	firstInner []trace.StackID           // by the caller
	others     intmap.Map[trace.StackID] // by the caller and the location

	perfMaps []*perfMap // of the running processes
}

type recentLocation struct {
	address uint64
	module  trace.ModuleID
	id      trace.LocationID
}

// A cutRoot is the outermost known frame of a stack that was cut. It gets an entry apart from
// that of a whole stack that starts at the same place.
type cutRoot struct {
	location trace.LocationID
	reason   trace.CutReason
}

func newStackTable(catalog *trace.Catalog) *stackTable {
	return &stackTable{catalog: catalog, modules: map[trace.Module]*module{},
		locations: map[trace.Location]trace.LocationID{}, cutRoots: map[cutRoot]trace.StackID{}}
}

// processStacks is what one process's hashes and addresses mean.
type processStacks struct {
	mappings     []mapping
	perfMap      *perfMap                  // nil unless it names the code that it makes
	recent, aged intmap.Map[trace.StackID] // by hash

	// The last stack defined, with which the next mostly agrees.
	lastAddresses []uint64
	lastIDs       []trace.StackID
	lastCut       trace.CutReason
}

func (p *processStacks) byHash(hash uint64) trace.StackID {
	if id := p.recent.Get(hash); id != 0 {
		return id
	}
	return p.aged.Get(hash)
}

// age is called when the shim changes all its hashes. Old ones may still be in the rings, so
// they are dropped only at the next change after many more.
func (p *processStacks) age() {
	if p.recent.Len() > 1<<17 {
		p.aged, p.recent = p.recent, intmap.Map[trace.StackID]{}
	}
}

func (t *stackTable) define(p *processStacks, s rings.Stack) {
	same := 0
	for s.Cut == p.lastCut && same < min(len(s.Addresses), len(p.lastAddresses)) && s.Addresses[same] == p.lastAddresses[same] {
		same++
	}
	p.lastAddresses, p.lastIDs, p.lastCut = append(p.lastAddresses[:0], s.Addresses...), p.lastIDs[:same], s.Cut
	var id trace.StackID
	if same > 0 {
		id = p.lastIDs[same-1]
	}
	for _, address := range s.Addresses[same:] {
		if location := t.location(p, address); id == 0 && s.Cut != 0 {
			id = t.cutRoot(cutRoot{location, s.Cut})
		} else {
			id = t.stack(trace.Stack{Caller: id, Location: location})
		}
		p.lastIDs = append(p.lastIDs, id)
	}
	if id != 0 {
		p.recent.Put(s.Hash, id)
	}
}

func (t *stackTable) stack(stack trace.Stack) trace.StackID {
	t.firstInner = dense.Reach(t.firstInner, int(stack.Caller))
	first := &t.firstInner[stack.Caller]
	if *first == 0 {
		*first = t.add(stack)
	}
	if t.catalog.Stack(*first).Location == stack.Location {
		return *first
	}
	key := uint64(stack.Caller)<<32 | uint64(stack.Location)
	id := t.others.Get(key)
	if id == 0 {
		id = t.add(stack)
		t.others.Put(key, id)
	}
	return id
}

func (t *stackTable) cutRoot(root cutRoot) trace.StackID {
	id := t.cutRoots[root]
	if id == 0 {
		id = t.add(trace.Stack{Location: root.location})
		t.cutRoots[root] = id
		t.catalog.Cuts = append(t.catalog.Cuts, trace.Cut{Stack: id, Reason: root.reason})
	}
	return id
}

func (t *stackTable) add(stack trace.Stack) trace.StackID {
	if stacks := t.catalog.Stacks; len(stacks) == cap(stacks) { // append would grow it by only a quarter
		t.catalog.Stacks = slices.Grow(stacks, len(stacks))
	}
	t.catalog.Stacks = append(t.catalog.Stacks, stack)
	return trace.StackID(len(t.catalog.Stacks))
}

// location takes a return address, and moves it back into the call.
func (t *stackTable) location(p *processStacks, address uint64) trace.LocationID {
	address--
	location := trace.Location{Address: address &^ rings.NoModule}
	var owner *module
	for i := range p.mappings {
		if m := &p.mappings[i]; m.start <= address && address < m.end {
			owner, location = m.module, trace.Location{Module: m.module.id, Address: address - m.bias}
			break
		}
	}
	isGenerated := owner == nil && p.perfMap != nil
	if isGenerated {
		location.Module = p.perfMap.id
	}
	recent := &t.recent[location.Address%uint64(len(t.recent))]
	if recent.address == location.Address && recent.module == location.Module && recent.id != 0 {
		return recent.id
	}
	id := t.locations[location]
	if id == 0 {
		t.catalog.Locations = append(t.catalog.Locations, location)
		id = trace.LocationID(len(t.catalog.Locations))
		t.locations[location] = id
		if owner != nil {
			owner.unnamed = append(owner.unnamed, location.Address)
		} else if isGenerated {
			p.perfMap.unnamed = append(p.perfMap.unnamed, location.Address)
		}
	}
	*recent = recentLocation{location.Address, location.Module, id}
	return id
}
