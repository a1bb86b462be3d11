package trace

import (
	"bytes"
	"cmp"
	"errors"
	"regexp"
	"strconv"
)

// glibc's mtrace. A stack is the one frame that it names.
var mtraceFormat = lineFormat{
	name: "mtrace", lacks: NoThreads | NoTimes | NoAlignment,
	newParser: func(s *lineSource) lineParser {
		s.catalog.addOnlyThread()
		return (&mtraceParser{source: s, callers: map[string]StackID{}, modules: map[string]ModuleID{}}).parse
	},
}

type mtraceParser struct {
	source  *lineSource
	callers map[string]StackID
	modules map[string]ModuleID
	old     uint64 // from a "<" line, until its ">"
}

func (p *mtraceParser) parse(line []byte) error {
	s := p.source
	var caller []byte
	word, rest := cutField(line)
	if string(word) == "@" {
		end := bytes.LastIndexByte(rest, ']') // the file's name is not escaped
		if end < 0 && !s.whole {
			return errors.New("the caller is cut short")
		}
		caller = rest[:end+1]
		word, rest = cutField(skipSpace(rest[end+1:]))
	}
	if string(word) == "=" && (bytes.EqualFold(rest, []byte("Start")) || bytes.EqualFold(rest, []byte("End"))) {
		s.vouched = true
		return nil
	}
	if len(word) != 1 || !bytes.Contains([]byte("+-<>!"), word) || !hasHexPrefix(rest) && !bytes.HasPrefix(rest, []byte("(")) {
		if len(caller) > 0 && (len(word) <= 1 || !s.whole) {
			return errors.New("the call is missing")
		}
		return errForeign
	}
	f := fieldScanner{rest: rest}
	addr, size := s.address(&f), uint64(0)
	if word[0] != '-' && word[0] != '<' {
		size = f.hex("size")
	}
	if f.err == nil && f.more() && len(caller) == 0 {
		return errForeign
	}
	stack, err := p.stack(caller)
	if err = cmp.Or(f.err, err); err != nil {
		return err
	}
	if (word[0] == '>') != (p.old != 0) {
		return errors.New("a realloc's \"<\" line and its \">\" line must come together")
	}
	switch word[0] {
	case '+':
		s.emit(Malloc, 1, addr, size).Stack = stack
	case '-':
		s.emit(Free, 1, addr, 0).Stack = stack
	case '<':
		p.old = addr
	case '>':
		e := s.emit(Realloc, 1, addr, size)
		e.Stack, e.Old, p.old = stack, p.old, 0
	case '!':
		e := s.emit(Realloc, 1, 0, size)
		e.Stack, e.Old = stack, addr
	}
	return nil
}

var mtraceCaller = regexp.MustCompile(`^(?:(.*):)?(?:\((.*)[+-](?:0[xX])?[[:xdigit:]]+\))?\[0[xX]([[:xdigit:]]+)\]$`)

func (p *mtraceParser) stack(caller []byte) (StackID, error) {
	if id, known := p.callers[string(caller)]; known || len(caller) == 0 {
		return id, nil
	}
	parts := mtraceCaller.FindSubmatch(caller)
	if parts == nil {
		return 0, nil
	}
	catalog, file := p.source.catalog, string(parts[1])
	address, _ := strconv.ParseUint(string(parts[3]), 16, 64)
	var errs [4]error
	if file != "" && p.modules[file] == 0 {
		p.modules[file], errs[0] = add[ModuleID](catalog, tagModule, Module{Path: file})
	}
	at := Location{p.modules[file], address - 1}
	if len(parts[2]) > 0 {
		_, errs[1] = add[uint32](catalog, tagSymbol, Symbol{Module: at.Module, Start: at.Address, Size: 1, Name: string(parts[2])})
	}
	var stack Stack
	stack.Location, errs[2] = add[LocationID](catalog, tagLocation, at)
	p.callers[string(caller)], errs[3] = add[StackID](catalog, tagStack, stack)
	return p.callers[string(caller)], cmp.Or(errs[:]...)
}
