package capture

import (
	"encoding/hex"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// stackTables finds entries of the catalog by their contents. A location is relative to its
// module, so processes share them.
type stackTables struct {
	modules   map[trace.Module]*module
	locations map[trace.Location]trace.LocationID
	stacks    map[trace.Stack]trace.StackID
	hot       [1 << 12]struct { // in front of each process's byHash
		hash uint64
		id   trace.StackID
	}
}

func newStackTables() stackTables {
	return stackTables{
		modules:   map[trace.Module]*module{},
		locations: map[trace.Location]trace.LocationID{},
		stacks:    map[trace.Stack]trace.StackID{},
	}
}

type processStacks struct {
	mappings       []mapping
	byHash, before map[uint64]trace.StackID

	// The last stack defined, with which the next mostly agrees.
	lastAddresses []uint64
	lastIDs       []trace.StackID
}

type mapping struct {
	start, end, bias uint64
	module           *module
}

// A module's symbol table is read in the background, as soon as the module is seen, because the
// file may be replaced later.
type module struct {
	id        trace.ModuleID
	loaded    chan struct{}
	functions elffile.Functions
	problem   string

	unnamed []uint64
	named   map[uint64]bool // by the function's start
}

func (c *collector) stack(p *process, hash uint64) trace.StackID {
	id, ok := p.byHash[hash]
	if !ok {
		id = p.before[hash]
	}
	c.hot[hash>>52].hash, c.hot[hash>>52].id = hash, id
	return id
}

// ageStacks is called when the shim changes all its hashes. Old ones may still be in the rings, so
// they are dropped only at the next change after many more.
func (p *processStacks) ageStacks() {
	if len(p.byHash) > 1<<17 {
		p.before, p.byHash = p.byHash, nil
	}
}

func (c *collector) defineStack(p *process, hash uint64, addresses []uint64) {
	same := 0
	for same < min(len(addresses), len(p.lastAddresses)) && addresses[same] == p.lastAddresses[same] {
		same++
	}
	p.lastAddresses, p.lastIDs = append(p.lastAddresses[:0], addresses...), p.lastIDs[:same]
	var id trace.StackID
	if same > 0 {
		id = p.lastIDs[same-1]
	}
	for _, address := range addresses[same:] {
		stack := trace.Stack{Caller: id, Location: c.location(p, address)}
		if id = c.stacks[stack]; id == 0 {
			c.catalog.Stacks = append(c.catalog.Stacks, stack)
			id = trace.StackID(len(c.catalog.Stacks))
			c.stacks[stack] = id
		}
		p.lastIDs = append(p.lastIDs, id)
	}
	if p.byHash == nil {
		p.byHash = map[uint64]trace.StackID{}
	}
	p.byHash[hash] = id
}

// location takes a return address, and moves it back into the call.
func (c *collector) location(p *process, address uint64) trace.LocationID {
	address--
	location := trace.Location{Address: address &^ noModule}
	var owner *module
	for i := range p.mappings {
		if m := &p.mappings[i]; m.start <= address && address < m.end {
			owner, location = m.module, trace.Location{Module: m.module.id, Address: address - m.bias}
			break
		}
	}
	id := c.locations[location]
	if id == 0 {
		c.catalog.Locations = append(c.catalog.Locations, location)
		id = trace.LocationID(len(c.catalog.Locations))
		c.locations[location] = id
		if owner != nil {
			owner.unnamed = append(owner.unnamed, location.Address)
		}
	}
	return id
}

func (c *collector) defineModule(p *process, where mapping, buildID []byte, path string) {
	entry := trace.Module{Path: filepath.Clean(path), BuildID: hex.EncodeToString(buildID)}
	if where.module = c.modules[entry]; where.module == nil {
		c.catalog.Modules = append(c.catalog.Modules, entry)
		where.module = &module{id: trace.ModuleID(len(c.catalog.Modules)), loaded: make(chan struct{}), named: map[uint64]bool{}}
		c.modules[entry] = where.module
		go where.module.load(entry, c.catalog.Process(p.id).PID)
	}
	p.mappings = append(slices.DeleteFunc(p.mappings, func(m mapping) bool { return m.start < where.end && where.start < m.end }), where)
	p.lastAddresses = nil
}

func (m *module) load(entry trace.Module, pid uint32) {
	defer close(m.loaded)
	if !filepath.IsAbs(entry.Path) { // the vDSO
		return
	}
	m.problem = "could not be read"
	// The second serves a process with its own root, and the third a deleted executable.
	for _, path := range []string{entry.Path, procfs.Path(pid, "root") + entry.Path, procfs.Path(pid, "exe")} {
		file, err := elffile.Open(path)
		if err != nil {
			continue
		}
		defer file.Close()
		if file.BuildID() == entry.BuildID && (entry.BuildID != "" || path == entry.Path) {
			m.functions, m.problem = file.Functions(), ""
			return
		}
		if path == entry.Path {
			m.problem = "changed while it was being recorded"
		}
	}
}

// nameLocations adds symbols for the new locations, so that the trace reads on another machine.
// Unless told to wait, it leaves those of modules that are still being read.
func (c *collector) nameLocations(wait bool) {
	for _, entry := range c.catalog.Modules {
		m := c.modules[entry]
		if len(m.unnamed) == 0 || !wait && !isClosed(m.loaded) {
			continue
		}
		if <-m.loaded; m.problem != "" {
			c.warn("%s %s, so the trace holds no function names for it; give `report` a copy with --debug-dir", entry.Path, m.problem)
		}
		for _, address := range m.unnamed {
			if f, ok := m.functions.At(address); ok && !m.named[f.Value] {
				m.named[f.Value] = true
				c.catalog.Symbols = append(c.catalog.Symbols, trace.Symbol{Module: m.id, Start: f.Value, Size: f.Size, Name: f.Name})
			}
		}
		m.unnamed = m.unnamed[:0]
	}
}

func isClosed(channel chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}
