package page

import (
	"os"

	"golang.org/x/term"
)

// Width is the most columns that a line of text takes in a file or a pipe.
const Width = 100

// A Style says how text is to look.
type Style struct {
	Width  int
	Colour bool
}

// Plain is for a file or a pipe.
var Plain = Style{Width: Width}

// StyleOf uses a terminal's width, and colour there unless NO_COLOR is set.
func StyleOf(file *os.File) Style {
	const narrowest, widest = 40, 140
	width, _, err := term.GetSize(int(file.Fd()))
	if err != nil {
		return Plain
	} else if width == 0 {
		width = Width
	}
	return Style{min(max(width, narrowest), widest), os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// The terminal's codes for each look.
const (
	bold, faint    = "1", "2"
	heading, doubt = "1;36", "1;33"
)

func (s Style) paint(look, text string) string {
	if !s.Colour {
		return text
	}
	return "\x1b[" + look + "m" + text + "\x1b[0m"
}
