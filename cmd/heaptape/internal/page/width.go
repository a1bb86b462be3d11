package page

import (
	"strings"

	"github.com/rivo/uniseg"
)

// length returns the columns that a text takes in a terminal: two for a Chinese character, and
// none for an accent that joins the letter before it.
func length(text string) int { return uniseg.StringWidth(text) }

// Shorten cuts the middle out of a text that is too long: a name's end says as much as its start.
func Shorten(text string, width int) string {
	const dots = "..."
	width = max(width, len(dots))
	if len(text) <= width || length(text) <= width {
		return text
	}
	var characters []string
	for each := uniseg.NewGraphemes(text); each.Next(); {
		characters = append(characters, each.Str())
	}
	room := width - len(dots)
	headEnd, used := 0, 0
	for ; used+length(characters[headEnd]) <= room*2/5; headEnd++ {
		used += length(characters[headEnd])
	}
	tailStart := len(characters)
	for ; used+length(characters[tailStart-1]) <= room; tailStart-- {
		used += length(characters[tailStart-1])
	}
	return strings.Join(characters[:headEnd], "") + dots + strings.Join(characters[tailStart:], "")
}

// fit makes a text exactly some columns wide.
func fit(text string, width int, toTheRight bool) string {
	text = Shorten(text, width)
	padding := strings.Repeat(" ", max(0, width-length(text)))
	if toTheRight {
		return padding + text
	}
	return text + padding
}
