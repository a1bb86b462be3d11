package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	zstdMagic = "\x28\xb5\x2f\xfd"
	gzipMagic = "\x1f\x8b"
)

// isZstd recognises an ordinary frame, and a skippable one, whose first byte is 0x50 to 0x5f.
func isZstd(start []byte) bool {
	skippable := len(start) > 4 && start[0]>>4 == 5 && string(start[1:4]) == "\x2a\x4d\x18"
	return skippable || bytes.HasPrefix(start, []byte(zstdMagic))
}

// decompress returns a file's content, whether it is plain, zstd or gzip.
func (r *Reader) decompress(in *bufio.Reader) (*bufio.Reader, error) {
	start, err := in.Peek(len(headerFrame))
	switch {
	case err != nil && err != io.EOF:
		return nil, err
	case len(start) == 0:
		return nil, errors.New("the file is empty")
	case err == io.EOF && strings.HasPrefix(headerFrame, string(start)): // ours, cut inside its header
		return bufio.NewReader(strings.NewReader(magic)), nil
	case isZstd(start):
		decoder, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(limits.Window))
		if err != nil {
			return nil, err
		}
		r.release = decoder.Close
		return bufio.NewReader(&stickyReader{in: decoder}), nil
	case bytes.HasPrefix(start, []byte(gzipMagic)):
		decoder, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip header: %w", err)
		}
		// Our own traces are zstd inside, if someone has gzipped one.
		inner := bufio.NewReader(&stickyReader{in: decoder})
		if start, _ := inner.Peek(4); string(start) == zstdMagic {
			return r.decompress(inner)
		}
		return inner, nil
	}
	return in, nil
}

// A stickyReader repeats its first error, which a bufio.Reader's Peek would otherwise swallow.
type stickyReader struct {
	in  io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.in.Read(p)
	}
	return n, s.err
}
