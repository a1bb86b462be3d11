package trace

import (
	"errors"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

// Convert writes the rest of a trace in heaptape's own format, with its warnings. If it is cut or
// damaged, what was read is written, and left without an end.
func Convert(out io.Writer, r *Reader) error {
	more := r.Scan() // for the origin, which decides the version
	w := NewWriter(out, r.Catalog())
	w.changes.edits = &r.catalog // which knows what has changed, without a search
	for ; more; more = r.Scan() {
		if err := w.Write(r.Events()...); err != nil {
			return err
		}
	}
	catalog := *r.Catalog()
	w.catalog = &catalog
	for _, text := range r.warnings {
		if len(catalog.Warnings) >= limits.Warnings {
			break
		}
		catalog.Warnings = append(catalog.Warnings, Warning{"in the original, " + text})
	}
	if r.Complete() {
		return w.Close()
	}
	return errors.Join(r.Err(), w.Flush())
}
