package capture

import (
	"encoding/hex"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A mapping is where one process has a module.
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

// defineModule takes the process's directory in /proc, or zero.
func (t *stackTable) defineModule(p *processStacks, loaded rings.Module, pid uint32) {
	entry := trace.Module{Path: filepath.Clean(loaded.Path), BuildID: hex.EncodeToString(loaded.BuildID)}
	m := t.modules[entry]
	if m == nil {
		t.catalog.Modules = append(t.catalog.Modules, entry)
		m = &module{id: trace.ModuleID(len(t.catalog.Modules)), loaded: make(chan struct{}), named: map[uint64]bool{}}
		t.modules[entry] = m
		go m.load(entry, pid)
	}
	overlaps := func(old mapping) bool { return old.start < loaded.End && loaded.Start < old.end }
	p.mappings = append(slices.DeleteFunc(p.mappings, overlaps), mapping{loaded.Start, loaded.End, loaded.Bias, m})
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
func (t *stackTable) nameLocations(wait bool) {
	for _, entry := range t.catalog.Modules {
		m := t.modules[entry]
		if len(m.unnamed) == 0 || !wait && !isClosed(m.loaded) {
			continue
		}
		<-m.loaded
		if m.problem != "" {
			warnings{t.catalog}.add("%s %s, so the trace holds no function names for it; give `report` a copy with --debug-dir", entry.Path, m.problem)
		}
		for _, address := range m.unnamed {
			if f, ok := m.functions.At(address); ok && !m.named[f.Value] {
				m.named[f.Value] = true
				t.catalog.Symbols = append(t.catalog.Symbols, trace.Symbol{Module: m.id, Start: f.Value, Size: f.Size, Name: f.Name})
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
