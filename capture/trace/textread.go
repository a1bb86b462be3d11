package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// maxUnknownFields bounds the warnings about fields that this release does not know.
const maxUnknownFields = 10

// A textParser reads the text form. A record of a later release is a stray line to it, which the
// scanner counts in a warning.
type textParser struct {
	source  *stepSource
	catalog *checkedCatalog
	started bool               // the first line has been read
	times   []int64            // the latest in each process
	unknown map[[2]string]bool // the records and keys that have been warned of
}

func newTextParser(s *stepSource) lines.Parser {
	return (&textParser{source: s, catalog: &s.reader.catalog, unknown: map[[2]string]bool{}}).parse
}

func (p *textParser) parse(line []byte) error {
	word, rest := lines.CutField(line)
	switch {
	case string(word) == textMagic:
		return p.parseVersion(rest)
	case !p.started:
		return lines.ErrStray
	case line[0] == '#':
		return nil
	case string(word) == textEnd:
		if p.parseFields(textEnd, rest, nil, reflect.Value{}) != nil {
			return lines.ErrStray // a sentence that starts with the word
		}
		p.source.scanner.End()
		return nil
	case string(word) == "origin":
		return p.parseFields("origin", rest, originLayout, reflect.ValueOf(&p.catalog.Origin).Elem())
	}
	if kind := slices.Index(kindNames[:], string(word)); kind > 0 {
		return p.parseEvent(Kind(kind), rest)
	}
	for t := range tableCount {
		if string(word) == tables[t].keyword {
			return p.parseEntry(t, rest)
		}
	}
	return lines.ErrStray
}

func (p *textParser) parseVersion(text []byte) error {
	if p.started {
		return errors.New("a second trace begins")
	}
	p.started = true
	number, rest := lines.CutField(text)
	found, err := strconv.ParseUint(string(number), 10, 64)
	if err != nil {
		return errors.New("the version is missing")
	}
	if !isKnownVersion(found) {
		return unknownVersion(found)
	}
	return p.parseFields(textMagic, rest, nil, reflect.Value{})
}

func (p *textParser) parseEntry(t tableID, text []byte) error {
	number, rest := lines.CutField(text)
	id, err := strconv.ParseUint(string(number), 10, 32)
	if err != nil {
		return lines.ErrStray
	}
	entry := t.newEntry(&p.catalog.Catalog)
	if err := p.parseFields(tables[t].keyword, rest, tables[t].layout, entry); err != nil {
		return err
	}
	return p.catalog.put(t, id, entry)
}

func (p *textParser) parseEvent(kind Kind, rest []byte) error {
	var time, stack uint64
	thread := uint64(1)
	e := Event{Kind: kind, Position: p.source.position()}
	for len(rest) > 0 {
		pair, after := lines.CutField(rest)
		key, text, _ := strings.Cut(string(pair), "=")
		var field *uint64
		switch {
		case key == "time":
			field = &time
		case key == "thread":
			field = &thread
		case key == "stack":
			field = &stack
		case key == "size":
			field = &e.Size
		case key == "align":
			field = &e.Align
		case key == "addr" && addressCounts[kind] > 0:
			field = &e.Addr
		case key == "old" && kind == Realloc:
			field = &e.Old
		}
		var err error
		if field == nil {
			rest, err = p.skipField(kind.String(), rest)
		} else {
			*field, err = parseTextNumber(key, text)
			rest = after
		}
		if err != nil {
			return err
		}
	}
	if stack > uint64(len(p.catalog.Stacks)) {
		return fmt.Errorf("stack %d is not defined", stack)
	}
	if err := cmp.Or(checkTime(int64(time)), p.defineThread(thread)); err != nil {
		return err
	}
	e.Thread, e.Stack = ThreadID(thread), StackID(stack)
	for len(p.times) < len(p.catalog.Processes) {
		p.times = append(p.times, 0)
	}
	latest := &p.times[p.catalog.Thread(e.Thread).Process-1]
	*latest = max(*latest, int64(time))
	e.Time = *latest
	if p.source.wants(e.Thread) {
		p.source.events = append(p.source.events, e)
	}
	return nil
}

// defineThread lets an event use the next thread without a record for it, which keeps fixtures short.
func (p *textParser) defineThread(thread uint64) error {
	next := p.catalog.rules.nextID(threadTable)
	if thread == 0 || thread > next {
		return fmt.Errorf("thread %d is not defined, and is not the next one", thread)
	}
	if thread < next {
		return nil
	}
	if len(p.catalog.Processes) == 0 {
		if _, err := p.catalog.add(processTable, &Process{}); err != nil {
			return err
		}
	}
	_, err := p.catalog.add(threadTable, &Thread{Process: 1})
	return err
}

// parseFields reads a record's key=value pairs into entry.
func (p *textParser) parseFields(record string, rest []byte, fields layout, entry reflect.Value) (err error) {
	for len(rest) > 0 && err == nil {
		key, after, _ := bytes.Cut(rest, []byte("="))
		if i := slices.IndexFunc(fields, func(f field) bool { return f.key == string(key) }); i >= 0 {
			rest, err = parseTextValue(fields[i].key, after, entry.Field(fields[i].index))
		} else {
			rest, err = p.skipField(record, rest)
		}
	}
	return err
}

// skipField passes over the pair at the start of text, whose key the record does not have. It may
// be a later release's or a typo, so it draws a warning.
func (p *textParser) skipField(record string, text []byte) (rest []byte, err error) {
	word, rest := lines.CutField(text)
	key, value, isPair := bytes.Cut(word, []byte("="))
	if !isPair || len(key) == 0 {
		return nil, fmt.Errorf("%s has no field %s", record, lines.Quote(word))
	}
	if bytes.HasPrefix(value, []byte(`"`)) {
		_, rest, err = cutQuoted(string(key), text[len(key)+1:])
		if err != nil {
			return nil, err
		}
	}
	name := [2]string{record, string(key)}
	if !p.unknown[name] && len(p.unknown) < maxUnknownFields {
		p.unknown[name] = true
		p.source.reader.warn("line %d: %s has no field %s, so it is ignored here and below; correct it, or use a newer heaptape",
			p.source.position(), record, lines.Quote(key))
	}
	return rest, nil
}
