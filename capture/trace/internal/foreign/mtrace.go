package foreign

import (
	"bytes"
	"cmp"
	"errors"
	"regexp"
	"strconv"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// glibc's mtrace. A stack is the one frame that it names.
var mtraceFormat = TextFormat{
	Name: "mtrace", Lacks: NoThreads | NoTimes | NoAlignment,
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		addOnlyThread(sink)
		return (&mtraceParser{scanner: s, sink: sink, callers: map[string]StackID{}, modules: moduleTable{}}).parse
	},
}

type mtraceParser struct {
	scanner *lines.Scanner
	sink    Sink
	callers map[string]StackID // by the text that follows "@"
	modules moduleTable
	old     uint64 // from a "<" line, until its ">"
}

func (p *mtraceParser) parse(line []byte) error {
	var caller []byte
	word, rest := lines.CutField(line)
	if string(word) == "@" {
		end := bytes.LastIndexByte(rest, ']') // the file's name is not escaped
		if end < 0 && !p.scanner.Whole() {
			return errors.New("the caller is cut short")
		}
		caller = rest[:end+1]
		word, rest = lines.CutField(lines.SkipSpace(rest[end+1:]))
	}
	if string(word) == "=" && (bytes.EqualFold(rest, []byte("Start")) || bytes.EqualFold(rest, []byte("End"))) {
		p.scanner.SetUncut(true)
		return nil
	}
	isCall := len(word) == 1 && bytes.Contains([]byte("+-<>!"), word)
	hasAddress := lines.HasHexPrefix(rest) || bytes.HasPrefix(rest, []byte("("))
	if !isCall || !hasAddress {
		if len(caller) > 0 && (len(word) <= 1 || !p.scanner.Whole()) {
			return errors.New("the call is missing")
		}
		return lines.ErrStray
	}
	f := lines.Fields{Rest: rest}
	addr, size := p.scanner.Address(&f), uint64(0)
	if word[0] != '-' && word[0] != '<' {
		size = f.Hex("size")
	}
	if f.Err == nil && f.More() && len(caller) == 0 {
		return lines.ErrStray
	}
	stack, err := p.stack(caller)
	if err := cmp.Or(f.Err, err); err != nil {
		return err
	}
	if (word[0] == '>') != (p.old != 0) {
		return errors.New("a realloc's \"<\" line and its \">\" line must come together")
	}
	e := Event{Thread: onlyThread, Stack: stack, Addr: addr, Size: size}
	switch word[0] {
	case '+':
		e.Kind = Malloc
	case '-':
		e.Kind = Free
	case '<': // the block that a realloc was given
		p.old = addr
		return nil
	case '>': // and the one that it returned
		e.Kind, e.Old = Realloc, p.old
		p.old = 0
	case '!': // a realloc that failed
		e.Kind, e.Old, e.Addr = Realloc, addr, 0
	}
	p.sink.Event(e)
	return nil
}

// mtraceCaller matches "file:(function+offset)[address]", in which only the address is always there.
var mtraceCaller = regexp.MustCompile(`^(?:(.*):)?(?:\((.*)[+-](?:0[xX])?[[:xdigit:]]+\))?\[0[xX]([[:xdigit:]]+)\]$`)

func (p *mtraceParser) stack(caller []byte) (StackID, error) {
	if id, known := p.callers[string(caller)]; known || len(caller) == 0 {
		return id, nil
	}
	parts := mtraceCaller.FindSubmatch(caller)
	if parts == nil {
		return 0, nil
	}
	module, err := p.modules.id(p.sink, string(parts[1]))
	if err != nil {
		return 0, err
	}
	returnAddress, _ := strconv.ParseUint(string(parts[3]), 16, 64)
	at := Location{module, returnAddress - 1}
	if function := string(parts[2]); function != "" {
		if err := p.sink.AddSymbol(Symbol{Module: module, Start: at.Address, Size: 1, Name: function}); err != nil {
			return 0, err
		}
	}
	location, err := p.sink.AddLocation(at)
	if err != nil {
		return 0, err
	}
	stack, err := p.sink.AddStack(0, location)
	p.callers[string(caller)] = stack
	return stack, err
}
