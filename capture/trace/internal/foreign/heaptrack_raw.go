package foreign

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

const maxHeaptrackSegments = 1 << 16

// startRaw reads the "x" line, which names the executable and shows that the file is raw.
func (p *heaptrackParser) startRaw(f *lines.Fields) {
	p.executable, p.raw = p.lastString(f), true
	p.sink.SetOrigin("heaptrack-raw", heaptrackRawLacks)
	p.sink.Event(Event{Kind: Gap, Thread: onlyThread}) // blocks are allocated before heaptrack starts
}

// parseRaw reads a line that only a raw file has.
func (p *heaptrackParser) parseRaw(letter byte, f *lines.Fields) error {
	switch letter {
	case 'm':
		return p.parseModule(f)
	case 't':
		location, err := p.locate(f.Hex("address"))
		return cmp.Or(err, p.addStack(entry(f, p.stacks, "stack"), []LocationID{location}))
	case '+':
		size, stack, addr := f.Hex("size"), entry(f, p.stacks, "stack"), p.scanner.Address(f)
		if f.Err == nil {
			p.emit(Malloc, stack, addr, size)
		}
	case '-':
		if addr := p.scanner.Address(f); f.Err == nil {
			p.emit(Free, 0, addr, 0)
		}
	default:
		return lines.ErrStray
	}
	return nil
}

// parseModule reads where a module was loaded.
func (p *heaptrackParser) parseModule(f *lines.Fields) error {
	name, err := p.moduleName(f)
	if err != nil {
		return err
	}
	switch name {
	case "-": // the list of modules starts afresh
		p.segments = nil
		return nil
	case "x":
		name = p.executable
	}
	bias := f.Hex("base address")
	module, err := p.modules.id(p.sink, name)
	for f.More() && len(p.segments) < maxHeaptrackSegments {
		start, size := f.Hex("segment's start"), f.Hex("segment's size")
		p.segments = append(p.segments, heaptrackSegment{start: bias + start, size: size, bias: bias, module: module})
	}
	return err
}

// locate returns the location of an address at run time, which it adds if it is new.
func (p *heaptrackParser) locate(address uint64) (LocationID, error) {
	at := Location{Address: address}
	if i := slices.IndexFunc(p.segments, func(s heaptrackSegment) bool { return address-s.start < s.size }); i >= 0 {
		at = Location{p.segments[i].module, address - p.segments[i].bias}
	}
	if id := p.locations[at]; id != 0 {
		return id, nil
	}
	id, err := p.sink.AddLocation(at)
	p.locations[at] = id
	return id, err
}
