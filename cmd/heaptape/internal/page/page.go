// Package page lays out headings, paragraphs and tables, for a terminal or as Markdown.
//
// Names and command lines come from traces, so they may hold anything. Everything put on a page
// stays text: escape codes and markup are neutralised here, so no caller has to.
package page

import (
	"fmt"
	"io"
	"strings"

	"github.com/heaptape/heaptape/internal/printable"
)

// Width is the most columns that a line of text takes.
const Width = 100

// A Page is a sequence of blocks.
type Page struct{ Blocks []Block }

// A Block has one of its fields set.
type Block struct {
	Heading   string
	Paragraph string
	Bullets   []string
	Lines     []string // kept as they are broken and indented
	Command   string   // to paste, so never shortened
	Table     *Table
}

// A Table has a header row. A header that starts with '>' marks a column of numbers, and a first
// one that starts with '=' marks words that the user may type. Such a table is never narrowed.
type Table struct {
	Columns []Column
	Rows    [][]string
}

// A Column is a table's header and alignment.
type Column struct {
	Header string
	Right  bool
	Whole  bool
}

// Heading starts a section.
func (p *Page) Heading(text string) {
	p.Blocks = append(p.Blocks, Block{Heading: printable.Clean(text)})
}

// Say adds a paragraph.
func (p *Page) Say(format string, arguments ...any) {
	p.Blocks = append(p.Blocks, Block{Paragraph: printable.Clean(fmt.Sprintf(format, arguments...))})
}

// List adds a bulleted list, unless it is empty.
func (p *Page) List(items []string) {
	if len(items) > 0 {
		p.Blocks = append(p.Blocks, Block{Bullets: cleanAll(items)})
	}
}

// Lines adds lines that are not to be refilled.
func (p *Page) Lines(lines ...string) {
	if len(lines) > 0 {
		p.Blocks = append(p.Blocks, Block{Lines: cleanAll(lines)})
	}
}

// Command adds a line for the user to paste.
func (p *Page) Command(line string) {
	p.Blocks = append(p.Blocks, Block{Command: printable.Clean(line)})
}

// Warnings adds a section for warnings, if there are any.
func (p *Page) Warnings(warnings []string) {
	if len(warnings) > 0 {
		p.Heading("Warnings")
		p.List(warnings)
	}
}

// Table adds a table, to which the caller adds rows.
func (p *Page) Table(headers ...string) *Table {
	t := &Table{}
	for _, header := range headers {
		header, right := strings.CutPrefix(header, ">")
		header, whole := strings.CutPrefix(header, "=")
		t.Columns = append(t.Columns, Column{printable.Clean(header), right, whole})
	}
	p.Blocks = append(p.Blocks, Block{Table: t})
	return t
}

// Row adds a row. It may be short.
func (t *Table) Row(cells ...string) {
	t.Rows = append(t.Rows, append(cleanAll(cells), make([]string, len(t.Columns)-len(cells))...))
}

func cleanAll(texts []string) []string {
	cleaned := make([]string, len(texts))
	for i, text := range texts {
		cleaned[i] = printable.Clean(text)
	}
	return cleaned
}

// WriteText writes the page for a terminal.
func (p *Page) WriteText(w io.Writer) error {
	var out strings.Builder
	for i, b := range p.Blocks {
		if i > 0 && p.Blocks[i-1].Heading == "" && (b.Lines == nil && b.Command == "" || p.Blocks[i-1].Paragraph == "") {
			out.WriteByte('\n')
		}
		switch {
		case b.Heading != "":
			heading := Shorten(b.Heading, Width)
			fmt.Fprintf(&out, "%s\n%s\n", heading, strings.Repeat("-", length(heading)))
		case b.Table != nil:
			b.Table.writeText(&out)
		case b.Paragraph != "":
			fill(&out, "", b.Paragraph)
		case b.Command != "":
			out.WriteString("    " + b.Command + "\n")
		}
		for _, bullet := range b.Bullets {
			fill(&out, "* ", bullet)
		}
		for _, line := range b.Lines {
			out.WriteString(Shorten(line, Width) + "\n")
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func fill(out *strings.Builder, lead, text string) {
	line := lead
	for i, word := range strings.Fields(text) {
		word = Shorten(word, Width-len(lead))
		if i == 0 {
			line += word
		} else if length(line)+1+length(word) > Width {
			out.WriteString(line + "\n")
			line = strings.Repeat(" ", len(lead)) + word
		} else {
			line += " " + word
		}
	}
	out.WriteString(line + "\n")
}

func (t *Table) writeText(out *strings.Builder) {
	rows := [][]string{nil}
	for _, column := range t.Columns {
		rows[0] = append(rows[0], column.Header)
	}
	rows = append(rows, t.Rows...)
	if strings.Join(rows[0], "") == "" {
		rows = rows[1:]
	}
	widths, total := make([]int, len(t.Columns)), 2*len(t.Columns)
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], min(length(row[i]), Width))
		}
		total += widths[i]
	}
	for ; total > Width && !t.Columns[0].Whole; total-- { // the widest column gives way
		widest := 0
		for i := range widths {
			if widths[i] > widths[widest] {
				widest = i
			}
		}
		widths[widest]--
	}
	for _, row := range rows {
		line := ""
		for i, cell := range row {
			line += "  " + fit(cell, widths[i], t.Columns[i].Right)
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
}
