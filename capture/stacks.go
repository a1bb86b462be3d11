package capture

import (
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
)

// A stackTable finds the catalog's modules, locations and stacks by their contents. A location is
// relative to its module, so processes share them.
type stackTable struct {
	catalog   *trace.Catalog
	modules   map[trace.Module]*module
	locations map[trace.Location]trace.LocationID
	stacks    map[trace.Stack]trace.StackID
	cutRoots  map[cutRoot]trace.StackID
	perfMaps  []*perfMap // of the running processes
}

// A cutRoot is the outermost known frame of a stack that was cut. It gets an entry apart from
// that of a whole stack that starts at the same place.
type cutRoot struct {
	location trace.LocationID
	reason   trace.CutReason
}

func newStackTable(catalog *trace.Catalog) *stackTable {
	return &stackTable{catalog, map[trace.Module]*module{}, map[trace.Location]trace.LocationID{},
		map[trace.Stack]trace.StackID{}, map[cutRoot]trace.StackID{}, nil}
}

// processStacks is what one process's hashes and addresses mean.
type processStacks struct {
	mappings     []mapping
	perfMap      *perfMap // nil unless it names the code that it makes
	recent, aged map[uint64]trace.StackID

	// The last stack defined, with which the next mostly agrees.
	lastAddresses []uint64
	lastIDs       []trace.StackID
	lastCut       trace.CutReason
}

func (p *processStacks) byHash(hash uint64) trace.StackID {
	if id, ok := p.recent[hash]; ok {
		return id
	}
	return p.aged[hash]
}

// age is called when the shim changes all its hashes. Old ones may still be in the rings, so
// they are dropped only at the next change after many more.
func (p *processStacks) age() {
	if len(p.recent) > 1<<17 {
		p.aged, p.recent = p.recent, nil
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
	if p.recent == nil {
		p.recent = map[uint64]trace.StackID{}
	}
	p.recent[s.Hash] = id
}

func (t *stackTable) stack(stack trace.Stack) trace.StackID {
	id := t.stacks[stack]
	if id == 0 {
		id = t.add(stack)
		t.stacks[stack] = id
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
	return id
}
