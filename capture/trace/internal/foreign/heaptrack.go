package foreign

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// heaptrack's file versions 2 and 3, both raw and as interpreted. The raw kind is known by its "x" line.
var heaptrackFormat = TextFormat{
	Name: "heaptrack", Lacks: heaptrackRawLacks | NoAddresses,
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		addOnlyThread(sink)
		p := &heaptrackParser{scanner: s, sink: sink, pageSize: 4096, modules: moduleTable{}, locations: map[Location]LocationID{}}
		s.AtEnd(p.finish)
		return p.parse
	},
}

const heaptrackRawLacks = NoThreads | NoReallocs | NoAlignment

type heaptrackParser struct {
	scanner      *lines.Scanner
	sink         Sink
	started, raw bool
	sized        bool // a string follows its length, as it does from file version 3 on
	pageSize     uint64
	time         int64
	modules      moduleTable
	stacks       []StackID // in the order of the "t" lines

	// Raw files.
	executable string
	segments   []heaptrackSegment
	locations  map[Location]LocationID

	// Interpreted files.
	strings []string
	frames  [][]LocationID // of each address, from the innermost
	kinds   []heaptrackKind
	ended   bool   // by the totals that heaptrack writes last
	labels  uint64 // how many made-up addresses have been given out
}

// A heaptrackSegment is where part of a module was loaded. An address less bias is one in the file.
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
	if len(line) > 1 && line[1] != ' ' && line[1] != '\t' {
		return lines.ErrStray
	}
	f := &lines.Fields{Rest: lines.SkipSpace(line[1:])}
	if !p.started {
		return p.parseVersion(line[0], f)
	}
	// A record goes on with a number unless it holds text; a sentence does not.
	if probe := *f; probe.More() && !p.holdsText(line[0]) && !lines.IsDigit(f.Rest[0]) {
		probe.Hex("")
		if probe.Err != nil {
			return lines.ErrStray
		}
	}
	var err error
	switch line[0] {
	case '#', 'S':
		p.scanner.SetUncut(true)
		p.ended = p.ended || bytes.HasPrefix(f.Rest, []byte("strings:"))
	case 'A': // attached to a running process
		p.emit(Gap, 0, 0, 0)
	case 'X':
		err = p.sink.SetCommand(onlyProcess, splitCommand(f.Rest))
	case 'I':
		p.pageSize = f.Hex("page size")
	case 'c':
		p.time = max(p.time, int64(min(f.Hex("time"), 1<<50))*1000)
	case 'R':
		if pages := f.Hex("RSS"); f.Err == nil {
			p.emit(RSS, 0, 0, product(pages, p.pageSize))
		}
	default:
		if line[0] == 'x' && !p.raw && len(p.stacks)+len(p.strings) == 0 {
			p.startRaw(f)
		} else if p.raw {
			err = p.parseRaw(line[0], f)
		} else {
			err = p.parseInterpreted(line[0], f)
		}
	}
	if err == lines.ErrStray {
		return err
	}
	return cmp.Or(f.Err, err)
}

func (p *heaptrackParser) finish() error {
	if p.raw || p.ended || p.labels == 0 {
		return nil
	}
	p.sink.Warn("the file lacks the totals that heaptrack ends with, so later calls may be missing: it was cut, or is still being written")
	return p.sink.Unfinished(onlyProcess)
}

func (p *heaptrackParser) emit(kind Kind, stack StackID, addr, size uint64) {
	p.sink.Event(Event{Kind: kind, Thread: onlyThread, Stack: stack, Time: p.time, Addr: addr, Size: size})
}

// parseVersion reads the "v" line, which opens the file.
func (p *heaptrackParser) parseVersion(letter byte, f *lines.Fields) error {
	if letter != 'v' {
		return lines.ErrStray
	}
	f.Hex("version")
	format := f.Hex("file version")
	if f.Err != nil || f.More() {
		return lines.ErrStray
	}
	p.started, p.sized = true, format >= 3
	if format != 2 && format != 3 {
		return fmt.Errorf("heaptrack file version %d is not one that heaptape reads (2 and 3); record again, with `heaptape record`", format)
	}
	return nil
}

// holdsText says whether the records with a letter go on with free text.
func (p *heaptrackParser) holdsText(letter byte) bool {
	switch letter {
	case '#', 'S', 'X':
		return true
	case 's', 'x', 'm':
		return !p.sized
	}
	return false
}

// entry reads an index into a list that heaptrack counts from 1. Index 0 gives the zero value.
func entry[T any](f *lines.Fields, list []T, what string) (item T) {
	if i := f.Hex(what); i > uint64(len(list)) {
		f.Err = fmt.Errorf("%s %x is not defined", what, i)
	} else if i > 0 {
		item = list[i-1]
	}
	return item
}

// addStack reads a "t" line's stack: the frames at one address, innermost first, on top of a caller.
func (p *heaptrackParser) addStack(caller StackID, frames []LocationID) (err error) {
	for _, location := range slices.Backward(frames) {
		caller, err = p.sink.AddStack(caller, location)
		if err != nil {
			return err
		}
	}
	p.stacks = append(p.stacks, caller)
	return nil
}
