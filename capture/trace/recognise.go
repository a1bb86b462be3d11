package trace

import (
	"bufio"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/foreign"
	"github.com/heaptape/heaptape/capture/trace/internal/unpack"
)

// recognise returns the source for a file's format.
func (r *Reader) recognise(content *unpack.Content) (source, error) {
	if content.Start != "" && len(content.Start) < len(headerFrame) && strings.HasPrefix(headerFrame, content.Start) {
		return newChunkSource(r, bufio.NewReader(strings.NewReader(magic))) // ours, cut inside its header
	}
	start, _ := content.Peek(len(magic))
	switch {
	case string(start) == magic:
		return newChunkSource(r, content.Reader)
	case foreign.IsSmalloclog(start):
		return newSmalloclogSource(r, content.Reader)
	}
	return newLineSource(r, content.Reader)
}
