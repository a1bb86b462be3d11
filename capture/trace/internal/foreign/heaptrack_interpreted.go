package foreign

import (
	"errors"
	"fmt"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// parseInterpreted reads a line that only an interpreted file has.
func (p *heaptrackParser) parseInterpreted(letter byte, f *lines.Fields) error {
	switch letter {
	case 's':
		p.strings = append(p.strings, p.lastString(f))
	case 'i':
		return p.parseAddress(f)
	case 't':
		frames := entry(f, p.frames, "address")
		return p.addStack(entry(f, p.stacks, "stack"), frames)
	case 'a':
		p.kinds = append(p.kinds, heaptrackKind{size: f.Hex("size"), stack: entry(f, p.stacks, "stack")})
	case '+', '-':
		return p.parseCall(letter, f)
	default:
		return lines.ErrStray
	}
	if len(p.strings)+len(p.kinds) > limits.Frames {
		return errors.New("more strings and allocations are defined than the limit")
	}
	return nil
}

// parseCall reads an allocation, "+", or a free, "-".
func (p *heaptrackParser) parseCall(letter byte, f *lines.Fields) error {
	i := f.Hex("allocation")
	if f.Err != nil {
		return f.Err
	}
	if i >= uint64(len(p.kinds)) {
		return fmt.Errorf("allocation %x is not defined", i)
	}
	kind := &p.kinds[i]
	switch live := len(kind.live); {
	case letter == '+':
		p.labels++
		kind.live = append(kind.live, p.labels)
		p.emit(Malloc, kind.stack, p.labels, kind.size)
	case live > 0:
		p.emit(Free, 0, kind.live[live-1], 0)
		kind.live = kind.live[:live-1]
	default:
		p.labels++ // a label that no block has
		p.emit(Free, 0, p.labels, 0)
	}
	return nil
}

// parseAddress reads an address and the functions there. Each that the first was inlined into gets
// a location of its own, told apart by the address's top byte.
func (p *heaptrackParser) parseAddress(f *lines.Fields) error {
	address := f.Hex("address")
	module, err := p.modules.id(p.sink, entry(f, p.strings, "string"))
	var frames []LocationID
	for err == nil && (frames == nil || f.More() && len(frames) < 256) {
		symbol := Symbol{Module: module, Start: address ^ uint64(len(frames))<<56, Size: 1}
		if f.More() {
			symbol.Name = entry(f, p.strings, "string")
		}
		if f.More() {
			symbol.File, symbol.Line = entry(f, p.strings, "string"), uint32(f.Hex("line"))
		}
		var location LocationID
		location, err = p.sink.AddLocation(Location{module, symbol.Start})
		if err == nil && symbol.Name != "" {
			err = p.sink.AddSymbol(symbol)
		}
		frames = append(frames, location)
	}
	p.frames = append(p.frames, frames)
	return err
}
