package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// The words of the first and the last line of the text form.
const (
	textMagic = "heaptape-text"
	textEnd   = "end"
)

// WriteText writes the rest of a trace in the text form, which a Reader reads back. It stops with
// an error at an entry too long for a line of that form, as a command of several MiB is.
func WriteText(out io.Writer, r *Reader) error {
	w := bufio.NewWriterSize(out, 1<<16)
	var (
		changes = catalogChanges{edits: &r.catalog}
		origin  Origin
		line    []byte
	)
	for first, more := true, true; more; first = false {
		more = r.Scan()
		if first { // only now is the origin known
			fmt.Fprintln(w, textMagic, r.Catalog().Origin.version())
		}
		if origin != r.Catalog().Origin {
			origin = r.Catalog().Origin
			line = appendTextFields(append(line[:0], "origin"...), originLayout, reflect.ValueOf(origin))
			if err := writeRecordLine(w, line); err != nil {
				return errors.Join(err, w.Flush())
			}
		}
		err := changes.each(r.Catalog(), func(t tableID, id int, entry reflect.Value) error {
			line = fmt.Appendf(line[:0], "%s %d", tables[t].keyword, id)
			line = appendTextFields(line, tables[t].layout, entry)
			return writeRecordLine(w, line)
		})
		if err != nil {
			return errors.Join(err, w.Flush())
		}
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
		w.WriteString(textEnd + "\n")
	}
	return errors.Join(r.Err(), w.Flush())
}

// writeRecordLine writes a line unless a Reader would refuse it. A failed write is left for w to repeat.
func writeRecordLine(w *bufio.Writer, line []byte) error {
	if len(line) > limits.Line {
		return fmt.Errorf("cannot write the line %s: it is %w", lines.Quote(line), limits.ErrLongLine)
	}
	w.Write(line)
	return nil
}

// appendPair appends " key=value", unless the value is zero.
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

// appendTextFields appends an entry's fields that are not zero, and the line end.
func appendTextFields(line []byte, fields layout, entry reflect.Value) []byte {
	for _, field := range fields {
		switch value := entry.Field(field.index); {
		case value.IsZero() || isNumbers(value) && value.Len() == 0:
		case value.CanUint():
			line = appendPair(line, field.key, value.Uint(), field.hex)
		case value.CanInt():
			line = appendPair(line, field.key, uint64(value.Int()), field.hex)
		case value.Kind() == reflect.String:
			line = fmt.Appendf(line, " %s=%q", field.key, value.String())
		case isNumbers(value):
			line = fmt.Appendf(line, " %s=", field.key)
			for _, n := range value.Interface().([]uint64) {
				line = append(strconv.AppendUint(line, n, 10), ',')
			}
			line = line[:len(line)-1]
		default:
			for _, item := range value.Interface().([]string) {
				line = fmt.Appendf(line, " %s=%q", field.key, item)
			}
		}
	}
	return append(line, '\n')
}
