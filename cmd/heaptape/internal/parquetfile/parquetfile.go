// Package parquetfile writes a process's blocks as a Parquet table. docs/queries.md has its columns.
package parquetfile

import (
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
	PID uint32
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
	source *blocks.Source
	survey blocks.Survey
	names  *symbols.Table
	sites  []*site // by StackID
}

type site struct {
	function, file *string
	line           int32
}

// Open makes the first pass.
func Open(file io.ReadSeeker, options Options) (t *Table, err error) {
	t = &Table{}
	t.source, err = blocks.Open(file, blocks.Selection{PID: options.PID})
	if err != nil {
		return nil, err
	}
	t.survey, err = t.source.Survey()
	if err != nil {
		return nil, err
	}
	t.names, t.sites = symbols.New(t.survey.Catalog, options.Options), make([]*site, len(t.survey.Catalog.Stacks)+1)
	t.sites[0] = &site{}
	return t, nil
}

// Warnings returns the doubts about what has been written.
func (t *Table) Warnings() []string { return slices.Concat(t.survey.Warnings, t.names.Warnings()) }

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

// Write makes the second pass. Rows come in the order of the blocks' deaths.
func (t *Table) Write(out io.Writer) error {
	writer := parquet.NewGenericWriter[row](out, parquet.Compression(&parquet.Zstd), parquet.MaxRowsPerRowGroup(1<<19))
	catalog, program := t.survey.Catalog, ""
	if command := t.survey.Process.Command; len(command) > 0 {
		program = *text(filepath.Base(command[0]))
	}
	var rows []row
	add := func(b *block, fate string) *row {
		s := t.site(b.stack)
		rows = append(rows, row{
			Program: program, PID: int64(t.survey.Process.PID), Size: int64(b.size), FirstSize: int64(b.firstSize), SizeAtPeak: int64(b.sizeAtPeak),
			Class: int32(b.class), AllocThread: int64(blocks.TID(catalog, b.thread)), Birth: b.birth, Fate: fate, Inherited: b.inherited,
			Reallocs: int64(b.reallocs), Site: s.function, File: s.file, Line: s.line, PeakSite: t.site(b.peakStack).function,
		})
		b.thread = 0
		return &rows[len(rows)-1]
	}
	flush := func() error {
		_, err := writer.Write(rows)
		rows = rows[:0]
		return err
	}

	var live []block
	var calls uint64
	_, err := t.source.Each(func(ops []blocks.Op) error {
		for i := range ops {
			op := &ops[i]
			if !op.Kind.HasBlock() {
				continue
			}
			live = dense.Reach(live, int(op.Block))
			switch b := &live[op.Block]; op.Kind {
			case blocks.Free:
				r := add(b, "freed")
				r.FreeThread, r.Death = new(int64(blocks.TID(catalog, op.Thread))), new(op.Time)
			case blocks.Forget:
				add(b, "unknown")
			default:
				if op.Kind.Begins() {
					*b = block{firstSize: op.Size, birth: op.Time, thread: op.Thread, inherited: op.Kind == blocks.Adopt}
				}
				b.size, b.stack, b.class = op.Size, op.Stack, uint8(core.Class(op.Size, op.Align()))
				if op.Kind != blocks.Alloc {
					b.reallocs++
				}
			}
			calls++
			if calls == t.survey.PeakAt {
				for j := range live {
					live[j].sizeAtPeak, live[j].peakStack = live[j].size, live[j].stack
				}
			}
		}
		return flush()
	})
	for i := 0; i < len(live) && err == nil; i++ {
		if live[i].thread != 0 {
			add(&live[i], "live")
		}
		if len(rows) == 1<<13 || i == len(live)-1 {
			err = flush()
		}
	}
	if err != nil {
		return err
	}
	return writer.Close()
}
