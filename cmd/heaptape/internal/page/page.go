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

const warnings = "Warnings"

// Warnings adds a section for warnings, if there are any.
func (p *Page) Warnings(texts []string) {
	if len(texts) > 0 {
		p.Heading(warnings)
		p.List(texts)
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
func (p *Page) WriteText(w io.Writer, s Style) error {
	var out strings.Builder
	for i, b := range p.Blocks {
		if i > 0 && p.Blocks[i-1].Heading == "" && (b.Lines == nil && b.Command == "" || p.Blocks[i-1].Paragraph == "") {
			out.WriteByte('\n')
		}
		switch {
		case b.Heading != "":
			s.writeHeading(&out, Shorten(b.Heading, s.Width))
		case b.Table != nil:
			b.Table.writeText(&out, s)
		case b.Paragraph != "":
			s.fill(&out, "", b.Paragraph)
		case b.Command != "":
			out.WriteString("    " + b.Command + "\n")
		}
		for _, bullet := range b.Bullets {
			words, command, hasCommand := strings.Cut(bullet, ", run: ") // which must stay on one line
			if hasCommand {
				s.fill(&out, "* ", words+", run:")
				out.WriteString("    " + command + "\n")
			} else {
				s.fill(&out, "* ", bullet)
			}
		}
		for _, line := range b.Lines {
			out.WriteString(Shorten(line, s.Width) + "\n")
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func (s Style) writeHeading(out *strings.Builder, text string) {
	switch {
	case !s.Colour:
		fmt.Fprintf(out, "%s\n%s\n", text, strings.Repeat("-", length(text)))
	case text == warnings:
		fmt.Fprintln(out, s.paint(doubt, text))
	default:
		fmt.Fprintln(out, s.paint(heading, text))
	}
}

func (s Style) fill(out *strings.Builder, lead, text string) {
	line := lead
	for i, word := range strings.Fields(text) {
		word = Shorten(word, s.Width-len(lead))
		if i == 0 {
			line += word
		} else if length(line)+1+length(word) > s.Width {
			out.WriteString(line + "\n")
			line = strings.Repeat(" ", len(lead)) + word
		} else {
			line += " " + word
		}
	}
	out.WriteString(line + "\n")
}

func (t *Table) writeText(out *strings.Builder, s Style) {
	rows := [][]string{nil}
	for _, column := range t.Columns {
		rows[0] = append(rows[0], column.Header)
	}
	rows = append(rows, t.Rows...)
	hasHeader := strings.Join(rows[0], "") != ""
	if !hasHeader {
		rows = rows[1:]
	}
	widths, total := make([]int, len(t.Columns)), 2*len(t.Columns)
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], min(length(row[i]), s.Width))
		}
		total += widths[i]
	}
	for ; total > s.Width && !t.Columns[0].Whole; total-- { // the widest column gives way
		widest := 0
		for i := range widths {
			if widths[i] > widths[widest] {
				widest = i
			}
		}
		widths[widest]--
	}
	for number, row := range rows {
		line := ""
		for i, cell := range row {
			line += "  " + fit(cell, widths[i], t.Columns[i].Right)
		}
		line = strings.TrimRight(line, " ")
		if hasHeader && number == 0 {
			line = s.paint(bold, line)
		} else if row[0] == "" {
			line = s.paint(faint, line)
		}
		out.WriteString(line + "\n")
	}
}
