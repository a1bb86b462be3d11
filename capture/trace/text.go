package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

const textMagic = "heaptape-text"

// WriteText writes the rest of a trace in the text form, which a Reader reads back.
func WriteText(out io.Writer, r *Reader) error {
	w := bufio.NewWriterSize(out, 1<<16)
	fmt.Fprintln(w, textMagic, version)
	var (
		changes catalogChanges
		origin  Origin
		line    []byte
	)
	for more := true; more; {
		more = r.Scan()
		if origin != r.Catalog().Origin {
			origin = r.Catalog().Origin
			w.Write(appendTextFields([]byte("origin"), reflect.ValueOf(origin)))
		}
		changes.each(r.Catalog(), func(t table, id int, entry reflect.Value) {
			w.Write(appendTextFields(fmt.Appendf(line[:0], "%s %d", t.keyword, id), entry))
		})
		for _, e := range r.Events() {
			line = append(line[:0], e.Kind.String()...)
			line = appendPair(line, "time", uint64(e.Time), false)
			line = appendPair(line, "thread", uint64(e.Thread), false)
			line = appendPair(line, "stack", uint64(e.Stack), false)
			line = appendPair(line, "old", e.Old, true)
			line = appendPair(line, "size", e.Size, false)
			line = appendPair(line, "align", e.Align, false)
			line = append(appendPair(line, "addr", e.Addr, true), '\n')
			if _, err := w.Write(line); err != nil {
				return err
			}
		}
	}
	if r.Complete() {
		w.WriteString("end\n")
	}
	return errors.Join(r.Err(), w.Flush())
}

func appendPair(line []byte, key string, value uint64, hex bool) []byte {
	if value == 0 {
		return line
	}
	line = append(append(append(line, ' '), key...), '=')
	if hex {
		return strconv.AppendUint(append(line, "0x"...), value, 16)
	}
	return strconv.AppendUint(line, value, 10)
}

func textKey(entry reflect.Value, field int) (key string, hex bool) {
	return strings.CutSuffix(entry.Type().Field(field).Tag.Get("text"), ",hex")
}

func appendTextFields(line []byte, entry reflect.Value) []byte {
	for i := range entry.NumField() {
		switch key, hex := textKey(entry, i); {
		case entry.Field(i).IsZero():
		case entry.Field(i).CanUint():
			line = appendPair(line, key, entry.Field(i).Uint(), hex)
		case entry.Field(i).CanInt():
			line = appendPair(line, key, uint64(entry.Field(i).Int()), hex)
		case entry.Field(i).Kind() == reflect.String:
			line = fmt.Appendf(line, " %s=%q", key, entry.Field(i))
		default:
			for _, item := range entry.Field(i).Interface().([]string) {
				line = fmt.Appendf(line, " %s=%q", key, item)
			}
		}
	}
	return append(line, '\n')
}

var textFormat = lineFormat{name: "heaptape", closed: true, newParser: func(s *lineSource) lineParser {
	return (&textParser{source: s}).parse
}}

type textParser struct {
	source  *lineSource
	started bool
	times   []int64 // the latest in each process
}

func (p *textParser) parse(line []byte) error {
	word, rest := cutField(line)
	catalog := p.source.catalog
	switch {
	case string(word) == textMagic:
		if p.started {
			return errors.New("a second trace begins")
		}
		p.started = true
		if found, err := strconv.ParseUint(string(rest), 10, 64); err != nil {
			return errors.New("the version is missing")
		} else if found != version {
			return unknownVersion(found)
		}
		return nil
	case !p.started:
		return errForeign
	case line[0] == '#':
		return nil
	case string(line) == "end":
		p.source.ended = true
		return nil
	case string(word) == "origin":
		return parseTextFields(rest, reflect.ValueOf(&catalog.Origin).Elem())
	}
	if kind := slices.Index(kindNames[:], string(word)); kind > 0 {
		return p.parseEvent(Kind(kind), rest)
	}
	for _, t := range tables {
		if string(word) != t.keyword {
			continue
		}
		word, rest = cutField(rest)
		id, err := strconv.ParseUint(string(word), 10, 32)
		if err != nil {
			return errForeign
		}
		entry := reflect.New(t.of(&catalog.Catalog).Type().Elem()).Elem()
		if err := parseTextFields(rest, entry); err != nil {
			return err
		}
		return catalog.put(t, id, entry)
	}
	return errForeign
}

func (p *textParser) parseEvent(kind Kind, rest []byte) error {
	var time, stack uint64
	thread := uint64(1)
	e := Event{Kind: kind}
	for len(rest) > 0 {
		var pair []byte
		pair, rest = cutField(rest)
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
		default:
			return fmt.Errorf("%v has no field %q", kind, key)
		}
		var err error
		if *field, err = parseTextNumber(key, text); err != nil {
			return err
		}
	}
	catalog := p.source.catalog
	if stack > uint64(len(catalog.Stacks)) {
		return fmt.Errorf("stack %d is not defined", stack)
	}
	if thread == 0 || thread > uint64(len(catalog.Threads))+1 || thread > maxThreads {
		return fmt.Errorf("thread %d is not defined, and is not the next one", thread)
	}
	if thread > uint64(len(catalog.Threads)) { // spares a short fixture the declarations
		if len(catalog.Processes) == 0 {
			catalog.Processes = []Process{{}}
		}
		catalog.Threads = append(catalog.Threads, Thread{Process: 1})
	}
	e.Thread, e.Stack = ThreadID(thread), StackID(stack)
	for len(p.times) < len(catalog.Processes) {
		p.times = append(p.times, 0)
	}
	latest := &p.times[catalog.Thread(e.Thread).Process-1]
	*latest = max(*latest, int64(time))
	e.Time = *latest
	e.Position = p.source.line
	*p.source.emit(kind, e.Thread, 0, 0) = e
	return nil
}

func parseTextNumber(key, text string) (uint64, error) {
	digits, base := text, 10
	if len(text) > 2 && strings.EqualFold(text[:2], "0x") {
		digits, base = text[2:], 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is %q, which is not a 64-bit number", key, text)
	}
	return n, nil
}

func parseTextFields(line []byte, entry reflect.Value) error {
	for rest := string(line); rest != ""; rest = strings.TrimLeft(rest, " \t") {
		key, after, _ := strings.Cut(rest, "=")
		var field reflect.Value
		for i := range entry.NumField() {
			if name, _ := textKey(entry, i); name == key {
				field = entry.Field(i)
			}
		}
		if !field.IsValid() {
			return fmt.Errorf("there is no field %s", quoteStart([]byte(key)))
		}
		if field.CanUint() || field.CanInt() {
			text, _ := cutField([]byte(after))
			rest = after[len(text):]
			n, err := parseTextNumber(key, string(text))
			switch {
			case err != nil:
				return err
			case field.CanInt():
				field.SetInt(int64(n))
			case field.OverflowUint(n):
				return fmt.Errorf("%s is too large", key)
			default:
				field.SetUint(n)
			}
			continue
		}
		quoted, err := strconv.QuotedPrefix(after)
		if err != nil {
			return fmt.Errorf("%s is not a quoted string", key)
		}
		rest = after[len(quoted):]
		text, _ := strconv.Unquote(quoted)
		switch {
		case len(text) > maxString:
			return errLongString
		case field.Kind() == reflect.String:
			field.SetString(text)
		default:
			field.Set(reflect.Append(field, reflect.ValueOf(text)))
		}
	}
	return nil
}
