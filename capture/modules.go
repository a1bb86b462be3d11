package capture

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
)

// A mapping is where one process has a module.
type mapping struct {
	start, end, bias uint64
	module           *module
}

// A module's file is opened as soon as the module is seen, because it may be replaced later. Its
// symbol table is read in the background.
type module struct {
	id       trace.ModuleID
	stamp    fileStamp
	namesake *module // an earlier one with the same path and no build ID
	source   nameSource

	loaded    chan struct{}
	functions elffile.Symbols
	damage    error

	unnamed []uint64
	named   map[uint64]bool // by the function's start
	missed  bool            // some address was in no known function
}

// A nameSource is where a module's symbols came from.
type nameSource uint8

const (
	nowhere nameSource = iota
	fromMemory
	fromFile
	notNeeded // the vDSO never calls malloc
)

// defineModule takes the process's directory in /proc, or zero.
func (t *stackTable) defineModule(p *processStacks, loaded rings.Module, pid uint32) {
	m := t.moduleFor(newMappedFile(loaded, pid, t.catalog.Origin.Started))
	overlaps := func(old mapping) bool { return old.start < loaded.End && loaded.Start < old.end }
	p.mappings = append(slices.DeleteFunc(p.mappings, overlaps), mapping{loaded.Start, loaded.End, loaded.Bias, m})
	p.lastAddresses = nil
}

// moduleFor returns the module that a file is, which may be new.
func (t *stackTable) moduleFor(mapped *mappedFile) *module {
	defer mapped.close()
	key := trace.Module{Path: filepath.Clean(mapped.path), BuildID: mapped.buildID}
	m := t.modules[key]
	if m != nil && (m.source == notNeeded || key.BuildID != "" && m.source != nowhere) {
		return m
	}
	file, source := (*elffile.File)(nil), notNeeded
	if !strings.HasPrefix(key.Path, "linux-vdso") {
		file, source = mapped.open()
	}
	stamp := mapped.stamp(file)
	for key.BuildID == "" && m != nil && !m.stamp.matches(stamp) {
		m = m.namesake
	}
	if m == nil {
		entry := trace.Module{Path: filepath.Clean(mapped.path), BuildID: key.BuildID}
		if file != nil {
			entry.BuildID = file.BuildID() // the shim cannot reach every one
		}
		t.catalog.Modules = append(t.catalog.Modules, entry)
		m = &module{id: trace.ModuleID(len(t.catalog.Modules)), stamp: stamp, namesake: t.modules[key], named: map[uint64]bool{}}
		t.modules[key] = m
	}
	if m.source == nowhere && source != nowhere {
		m.load(file, source)
	} else if file != nil {
		file.Close()
	}
	return m
}

// load reads the symbols, and closes the file.
func (m *module) load(file *elffile.File, source nameSource) {
	m.source, m.loaded = source, make(chan struct{})
	read := func() {
		defer close(m.loaded)
		if file != nil {
			m.functions, m.damage = file.Functions()
			file.Close()
		}
	}
	if source == fromFile {
		go read()
	} else {
		read() // the process may not last
	}
}

// nameLocations adds symbols for the new locations, so that the trace reads on another machine.
// Unless told to wait, it leaves those of modules that are being read, or that a later process may yet supply.
func (t *stackTable) nameLocations(wait bool) {
	for _, m := range t.perfMaps {
		m.nameLocations(t.catalog)
	}
	var due []*module
	for _, m := range t.modules {
		for ; m != nil; m = m.namesake {
			if len(m.unnamed) > 0 && (wait || isClosed(m.loaded)) {
				due = append(due, m)
			}
		}
	}
	slices.SortFunc(due, func(a, b *module) int { return cmp.Compare(a.id, b.id) })
	for _, m := range due {
		if m.source != nowhere {
			<-m.loaded
		}
		for _, address := range m.unnamed {
			f, ok := m.functions.At(address)
			m.missed = m.missed || !ok
			if ok && !m.named[f.Value] {
				m.named[f.Value] = true
				t.catalog.Symbols = append(t.catalog.Symbols, trace.Symbol{Module: m.id, Start: f.Value, Size: f.Size, Name: f.Name})
			}
		}
		m.unnamed = m.unnamed[:0]
		if problem := m.problem(); problem != "" && m.missed {
			warnings{t.catalog}.add("%s %s; give `report` a copy with --debug-dir", t.catalog.Module(m.id).Path, problem)
		}
	}
}

// problem says why the trace may lack names that the module's file had.
func (m *module) problem() string {
	switch {
	case m.source == nowhere:
		return "was deleted, replaced or out of reach, and could not be read from the process either, " +
			"so the trace holds no function names for it"
	case m.damage != nil:
		return "has symbols that could not be read (" + m.damage.Error() + "), so the trace lacks some of its function names"
	case m.source == fromMemory:
		return "was deleted, replaced or out of reach, so the trace names only the functions that it exports"
	}
	return ""
}

func isClosed(channel chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}
