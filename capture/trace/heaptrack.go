package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// heaptrack's file version 3, both raw and as interpreted. The raw kind is known by its "x" line.
var heaptrackFormat = lineFormat{
	name: "heaptrack", lacks: NoThreads | NoReallocs | NoAlignment | NoAddresses,
	newParser: func(s *lineSource) lineParser {
		s.catalog.addOnlyThread()
		return (&heaptrackParser{source: s, pageSize: 4096, modules: map[string]ModuleID{}, locations: map[Location]LocationID{}}).parse
	},
}

type heaptrackParser struct {
	source       *lineSource
	started, raw bool
	pageSize     uint64
	time         int64
	modules      map[string]ModuleID
	stacks       []StackID

	// Raw files.
	executable string
	segments   []heaptrackSegment
	locations  map[Location]LocationID

	// Interpreted files.
	strings []string
	frames  [][]LocationID // of each address, from the innermost
	kinds   []heaptrackKind
	labels  uint64
}

type heaptrackSegment struct {
	start, size, bias uint64
	module            ModuleID
}

// A heaptrackKind is a size and a stack. A free names only that, so its live blocks get labels in
// place of addresses, and a free takes the latest.
type heaptrackKind struct {
	size  uint64
	stack StackID
	live  []uint64
}

func (p *heaptrackParser) parse(line []byte) error {
	s := p.source
	if len(line) > 1 && line[1] != ' ' && line[1] != '\t' {
		return errForeign
	}
	f := &fieldScanner{rest: skipSpace(line[1:])}
	if !p.started {
		f.hex("version")
		if format := f.hex("file version"); line[0] != 'v' || f.err != nil || f.more() {
			return errForeign
		} else if p.started = true; format != 3 {
			return fmt.Errorf("heaptrack file version %d is not the one that heaptape reads, 3 (from heaptrack 1.3 on)", format)
		}
		return nil
	}
	// But for comments and the command, a record goes on with a number; a sentence does not.
	if probe := *f; probe.more() && !strings.ContainsRune("#SX", rune(line[0])) && !('0' <= f.rest[0] && f.rest[0] <= '9') {
		if probe.hex(""); probe.err != nil {
			return errForeign
		}
	}
	var err error
	switch line[0] {
	case '#', 'S':
		s.vouched = true
	case 'A': // attached to a running process
		s.emit(Gap, 1, 0, 0).Time = p.time
	case 'X':
		s.catalog.Processes[0].Command = strings.Fields(string(f.rest[:min(len(f.rest), maxString)]))
	case 'I':
		p.pageSize = f.hex("page size")
	case 'c':
		p.time = max(p.time, int64(min(f.hex("time"), 1<<50))*1000)
	case 'R':
		if pages := f.hex("RSS"); f.err == nil {
			s.emit(RSS, 1, 0, product(pages, p.pageSize)).Time = p.time
		}
	default:
		if err = p.parseRaw(line[0], f); !p.raw {
			err = p.parseInterpreted(line[0], f)
		}
	}
	if err == errForeign {
		return err
	}
	return cmp.Or(f.err, err)
}

// sized reads a string that follows its length, and may hold spaces.
func (f *fieldScanner) sized() string {
	size := f.hex("string's length")
	if size > maxString {
		f.err = cmp.Or(f.err, errLongString)
		return ""
	}
	text := f.rest[:min(size, uint64(len(f.rest)))] // shorter if it began or ended with a space
	f.rest = skipSpace(f.rest[len(text):])
	return string(text)
}

// entry reads an index into a list that heaptrack counts from 1. Index 0 gives the zero value.
func entry[T any](f *fieldScanner, list []T, what string) (item T) {
	if i := f.hex(what); i > uint64(len(list)) {
		f.err = fmt.Errorf("%s %x is not defined", what, i)
	} else if i > 0 {
		item = list[i-1]
	}
	return item
}

func (p *heaptrackParser) module(path string) (id ModuleID, err error) {
	if id = p.modules[path]; id == 0 && path != "" {
		id, err = add[ModuleID](p.source.catalog, tagModule, Module{Path: path})
		p.modules[path] = id
	}
	return id, err
}

func (p *heaptrackParser) addStack(caller StackID, frames []LocationID) (err error) {
	for _, location := range slices.Backward(frames) {
		if caller, err = add[StackID](p.source.catalog, tagStack, Stack{caller, location}); err != nil {
			return err
		}
	}
	p.stacks = append(p.stacks, caller)
	return nil
}

func (p *heaptrackParser) parseRaw(letter byte, f *fieldScanner) (err error) {
	s := p.source
	switch {
	case letter == 'x' && len(p.stacks) == 0:
		p.executable, p.raw = f.sized(), true
		s.catalog.Origin = Origin{Format: "heaptrack-raw", Lacks: s.catalog.Origin.Lacks &^ NoAddresses}
		s.emit(Gap, 1, 0, 0) // blocks are allocated before heaptrack starts
	case !p.raw:
	case letter == 'm':
		name := f.sized()
		if name == "-" {
			p.segments = nil
			return nil
		} else if name == "x" {
			name = p.executable
		}
		segment := heaptrackSegment{bias: f.hex("base address")}
		for segment.module, err = p.module(name); f.more() && len(p.segments) < 1<<16; {
			segment.start, segment.size = segment.bias+f.hex("segment's start"), f.hex("segment's size")
			p.segments = append(p.segments, segment)
		}
	case letter == 't':
		at := Location{Address: f.hex("address")}
		if i := slices.IndexFunc(p.segments, func(s heaptrackSegment) bool { return at.Address-s.start < s.size }); i >= 0 {
			at = Location{p.segments[i].module, at.Address - p.segments[i].bias}
		}
		if p.locations[at] == 0 {
			p.locations[at], err = add[LocationID](s.catalog, tagLocation, at)
		}
		return cmp.Or(err, p.addStack(entry(f, p.stacks, "stack"), []LocationID{p.locations[at]}))
	case letter == '+':
		if size, stack, addr := f.hex("size"), entry(f, p.stacks, "stack"), s.address(f); f.err == nil {
			e := s.emit(Malloc, 1, addr, size)
			e.Stack, e.Time = stack, p.time
		}
	case letter == '-':
		if addr := s.address(f); f.err == nil {
			s.emit(Free, 1, addr, 0).Time = p.time
		}
	default:
		return errForeign
	}
	return err
}

func (p *heaptrackParser) parseInterpreted(letter byte, f *fieldScanner) error {
	switch letter {
	case 's':
		p.strings = append(p.strings, f.sized())
	case 'i':
		return p.parseAddress(f)
	case 't':
		frames := entry(f, p.frames, "address")
		return p.addStack(entry(f, p.stacks, "stack"), frames)
	case 'a':
		p.kinds = append(p.kinds, heaptrackKind{size: f.hex("size"), stack: entry(f, p.stacks, "stack")})
	case '+', '-':
		i := f.hex("allocation")
		if f.err != nil {
			return f.err
		} else if i >= uint64(len(p.kinds)) {
			return fmt.Errorf("allocation %x is not defined", i)
		}
		kind := &p.kinds[i]
		if n := len(kind.live); letter == '+' {
			p.labels++
			kind.live = append(kind.live, p.labels)
			e := p.source.emit(Malloc, 1, p.labels, kind.size)
			e.Stack, e.Time = kind.stack, p.time
		} else if n > 0 {
			p.source.emit(Free, 1, kind.live[n-1], 0).Time = p.time
			kind.live = kind.live[:n-1]
		} else {
			p.labels++ // a label that no block has
			p.source.emit(Free, 1, p.labels, 0).Time = p.time
		}
	default:
		return errForeign
	}
	if len(p.strings)+len(p.kinds) > maxFrames {
		return errors.New("more strings and allocations are defined than the limit")
	}
	return nil
}

// parseAddress reads an address and the functions there. Each that the first was inlined into gets
// a location of its own, told apart by the address's top byte.
func (p *heaptrackParser) parseAddress(f *fieldScanner) error {
	catalog, address := p.source.catalog, f.hex("address")
	module, err := p.module(entry(f, p.strings, "string"))
	var frames []LocationID
	for err == nil && (frames == nil || f.more() && len(frames) < 256) {
		symbol := Symbol{Module: module, Start: address ^ uint64(len(frames))<<56, Size: 1}
		if f.more() {
			symbol.Name = entry(f, p.strings, "string")
		}
		if f.more() {
			symbol.File, symbol.Line = entry(f, p.strings, "string"), uint32(f.hex("line"))
		}
		var location LocationID
		if location, err = add[LocationID](catalog, tagLocation, Location{module, symbol.Start}); err == nil && symbol.Name != "" {
			_, err = add[uint32](catalog, tagSymbol, symbol)
		}
		frames = append(frames, location)
	}
	p.frames = append(p.frames, frames)
	return err
}
