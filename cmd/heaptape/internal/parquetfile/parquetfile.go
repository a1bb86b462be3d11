// Package parquetfile writes a process's blocks as a Parquet table. docs/queries.md has its columns.
package parquetfile

import (
	"cmp"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/parquet-go/parquet-go"
)

// Options chooses the process, and how call sites are named.
type Options struct {
	PID     uint32
	Process string
	symbols.Options
}

type row struct {
	Program     string  `parquet:"program,dict"`
	PID         int64   `parquet:"pid,dict"`
	Size        int64   `parquet:"size"`
	FirstSize   int64   `parquet:"first_size"`
	SizeAtPeak  int64   `parquet:"size_at_peak"`
	Class       int32   `parquet:"class,dict"`
	AllocThread int64   `parquet:"alloc_thread,dict"`
	FreeThread  *int64  `parquet:"free_thread,optional,dict"`
	Birth       int64   `parquet:"birth_us"`
	Death       *int64  `parquet:"death_us,optional"`
	Fate        string  `parquet:"fate,dict"`
	Inherited   bool    `parquet:"inherited"`
	Reallocs    int64   `parquet:"reallocs"`
	Site        *string `parquet:"site,optional,dict"`
	File        *string `parquet:"file,optional,dict"`
	Line        int32   `parquet:"line,dict"`
	PeakSite    *string `parquet:"peak_site,optional,dict"`
}

type block struct {
	size, firstSize, sizeAtPeak uint64
	birth                       int64
	reallocs                    uint32
	thread                      trace.ThreadID // zero if it is not live
	stack, peakStack            trace.StackID
	class                       uint8
	inherited                   bool
}

// A Table is a trace that has been read once, for its names and the moment of its peak.
type Table struct {
	source   *blocks.Source
	overview *blocks.Outcome
	names    *symbols.Table
	sites    []*site // by StackID
}

type site struct {
	function, file *string
	line           int32
}

// Open makes the first pass.
func Open(file io.ReadSeeker, options Options) (t *Table, err error) {
	t = &Table{}
	t.source, err = blocks.Open(file, blocks.Selection{PID: options.PID, Process: options.Process})
	if err != nil {
		return nil, err
	}
	if err := t.source.Interval().Refusal("a table of blocks"); err != nil {
		return nil, err
	}
	t.overview, err = t.source.Overview()
	if err != nil {
		return nil, err
	}
	t.names, t.sites = symbols.New(t.overview.Catalog, options.Options), make([]*site, len(t.overview.Catalog.Stacks)+1)
	t.names.FindWrappers(t.overview.Sizes)
	t.sites[0] = &site{}
	return t, nil
}

// Warnings returns the doubts about what has been written.
func (t *Table) Warnings() []string { return slices.Concat(t.overview.Warnings, t.names.Warnings()) }

func text(s string) *string {
	if s == "" {
		return nil
	}
	return new(strings.ToValidUTF8(s, "\ufffd"))
}

func (t *Table) site(stack trace.StackID) *site {
	if t.sites[stack] == nil {
		f := t.names.Site(stack)
		t.sites[stack] = &site{text(f.Function), text(f.File), int32(f.Line)}
	}
	return t.sites[stack]
}

// Write makes the second pass. A process's rows come in the order of its blocks' deaths.
func (t *Table) Write(out io.Writer) error {
	w := &rowWriter{GenericWriter: parquet.NewGenericWriter[row](out, parquet.Compression(&parquet.Zstd), parquet.MaxRowsPerRowGroup(1<<19))}
	heaps := map[trace.ProcessID]*heap{}
	for _, p := range t.overview.Processes {
		if t.source.Takes(p.ID) {
			heaps[p.ID] = &heap{table: t, out: w, pid: int64(p.PID), peakAt: p.PeakAt}
			if len(p.Command) > 0 {
				heaps[p.ID].program = *text(filepath.Base(p.Command[0]))
			}
		}
	}
	_, err := t.source.Whole(t.source.Takes, func(part blocks.Part) error {
		h := heaps[part.Process]
		if h == nil { // the file has grown
			return nil
		}
		h.add(part.Ops)
		if part.Last {
			h.end()
			delete(heaps, part.Process)
		}
		return w.err
	})
	w.flush()
	if err := cmp.Or(err, w.err); err != nil {
		return err
	}
	return w.Close()
}

// A rowWriter writes rows in batches, and keeps its first error.
type rowWriter struct {
	*parquet.GenericWriter[row]
	rows []row
	err  error
}

// add returns the row's place, which holds until the next call.
func (w *rowWriter) add(r row) *row {
	if len(w.rows) == 1<<13 {
		w.flush()
	}
	w.rows = append(w.rows, r)
	return &w.rows[len(w.rows)-1]
}

func (w *rowWriter) flush() {
	if w.err == nil {
		_, w.err = w.Write(w.rows)
	}
	w.rows = w.rows[:0]
}

// A heap follows one process's blocks.
type heap struct {
	table         *Table
	out           *rowWriter
	program       string
	pid           int64
	calls, peakAt uint64
	live          []block
}

func (h *heap) add(ops []blocks.Op) {
	for i := range ops {
		op := &ops[i]
		if !op.Kind.HasBlock() {
			continue
		}
		h.live = dense.Reach(h.live, int(op.Block))
		switch b := &h.live[op.Block]; op.Kind {
		case blocks.Free:
			r := h.write(b, "freed")
			r.FreeThread, r.Death = new(int64(blocks.TID(h.table.overview.Catalog, op.Thread))), new(op.Time)
		case blocks.Forget:
			h.write(b, "unknown")
		default:
			if op.Kind.Begins() {
				*b = block{firstSize: op.Size, birth: op.Time, thread: op.Thread, inherited: op.Kind == blocks.Adopt}
			}
			b.size, b.stack, b.class = op.Size, op.Stack, uint8(core.Class(op.Size, op.Align()))
			if op.Kind != blocks.Alloc {
				b.reallocs++
			}
		}
		h.calls++
		if h.calls == h.peakAt {
			for j := range h.live {
				h.live[j].sizeAtPeak, h.live[j].peakStack = h.live[j].size, h.live[j].stack
			}
		}
	}
}

func (h *heap) end() {
	for i := range h.live {
		if h.live[i].thread != 0 {
			h.write(&h.live[i], "live")
		}
	}
}

func (h *heap) write(b *block, fate string) *row {
	t := h.table
	s := t.site(b.stack)
	written := h.out.add(row{
		Program: h.program, PID: h.pid, Size: int64(b.size), FirstSize: int64(b.firstSize), SizeAtPeak: int64(b.sizeAtPeak),
		Class: int32(b.class), AllocThread: int64(blocks.TID(t.overview.Catalog, b.thread)), Birth: b.birth, Fate: fate, Inherited: b.inherited,
		Reallocs: int64(b.reallocs), Site: s.function, File: s.file, Line: s.line, PeakSite: t.site(b.peakStack).function,
	})
	b.thread = 0
	return written
}
