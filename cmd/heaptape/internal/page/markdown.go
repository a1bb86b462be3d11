package page

import (
	"fmt"
	"io"
	"regexp"
	"strings"
)

// markup matches what could start a tag, a link, emphasis, a table cell or a list. An underscore
// inside a word cannot, and is common in names.
var markup = regexp.MustCompile("[\\\\`*\\[\\]<>|&#!~$@]|\\b_+|_+\\b|://|www\\.|^[-+=]|^\\d+[.)] ")

func escape(text string) string {
	return markup.ReplaceAllStringFunc(text, func(match string) string {
		var out strings.Builder
		for _, r := range match {
			if r == '<' {
				out.WriteString("&lt;")
				continue
			} else if r != ' ' && r != 'w' && (r < '0' || r > '9') {
				out.WriteByte('\\')
			}
			out.WriteRune(r)
		}
		return out.String()
	})
}

// WriteMarkdown writes the page in GitHub's Markdown.
func (p *Page) WriteMarkdown(w io.Writer) error {
	var out strings.Builder
	for _, b := range p.Blocks {
		switch {
		case b.Heading != "":
			fmt.Fprintf(&out, "## %s\n", escape(b.Heading))
		case b.Paragraph != "":
			fmt.Fprintln(&out, escape(b.Paragraph))
		case b.Command != "":
			fmt.Fprintf(&out, "    %s\n", b.Command)
		case b.Table != nil:
			var headers, rules string
			for _, column := range b.Table.Columns {
				headers += "| " + escape(column.Header) + " "
				if column.Right {
					rules += "| ---: "
				} else {
					rules += "| --- "
				}
			}
			fmt.Fprintf(&out, "%s|\n%s|\n", headers, rules)
			for _, row := range b.Table.Rows {
				for _, cell := range row {
					fmt.Fprintf(&out, "| %s ", escape(strings.TrimSpace(cell)))
				}
				out.WriteString("|\n")
			}
		}
		for _, item := range append(b.Bullets, b.Lines...) {
			fmt.Fprintf(&out, "- %s\n", escape(strings.TrimSpace(item)))
		}
		out.WriteByte('\n')
	}
	_, err := io.WriteString(w, out.String())
	return err
}
