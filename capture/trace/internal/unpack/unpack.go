// Package unpack takes a trace out of what it is packed in. From the outside in, a file may be a zip,
// then gzip, then zstd, and any of these may be absent.
package unpack

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic  = "\x1f\x8b"
	startSize  = 32
	bufferSize = 1 << 16
)

// Content is what a file holds. Its reads return io.ErrUnexpectedEOF if the file was cut.
type Content struct {
	*bufio.Reader
	Warnings []string // about the packing
	// Start is the first bytes of the file before decompression, which may be too few to decompress.
	Start    string
	releases []func()
	zstd     *zstdReader   // nil unless that is the innermost packing
	source   *stickyReader // what Reader reads
}

// Open unpacks a file. Where a zip holds several files, isTrace picks the traces among them.
func Open(file io.Reader, isTrace func(io.Reader) bool) (*Content, error) {
	c := &Content{}
	c.readFrom(file)
	start, err := c.Peek(4)
	if err != nil && err != io.EOF {
		return nil, err
	}
	if isZip(start) {
		if err := c.enterZip(file, isTrace); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c.decompress()
}

// Decompress is like Open, but leaves a zip as it is.
func Decompress(file io.Reader) (*Content, error) {
	c := &Content{}
	c.readFrom(file)
	return c.decompress()
}

// decompress undoes gzip and then zstd, since our own traces are zstd inside if someone has gzipped
// one. It closes c if it fails.
func (c *Content) decompress() (*Content, error) {
	start, _ := c.Peek(startSize)
	c.Start = string(start)
	if strings.HasPrefix(c.Start, gzipMagic) {
		decoder, err := gzip.NewReader(c.Reader)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("damaged gzip header: %w", err)
		}
		c.readFrom(decoder)
	}
	if start, _ := c.Peek(5); isZstd(start) {
		decoder, err := newZstdReader(c.Reader)
		if err != nil {
			c.Close()
			return nil, err
		}
		c.releases = append(c.releases, decoder.close)
		c.readFrom(decoder)
		c.zstd = decoder
	}
	return c, nil
}

func (c *Content) readFrom(in io.Reader) {
	c.source = &stickyReader{in: in}
	c.Reader = bufio.NewReaderSize(c.source, bufferSize)
}

// Skip is like Discard, but does not decompress the zstd frames that end within those bytes.
func (c *Content) Skip(length int) error {
	buffered, _ := c.Discard(min(length, c.Buffered()))
	length -= buffered
	if c.zstd != nil && c.source.err == nil {
		length, c.source.err = c.zstd.skipFrames(length)
	}
	_, err := c.Discard(length)
	return err
}

// Close releases the decompressors. It does not close the file.
func (c *Content) Close() {
	for _, release := range c.releases {
		release()
	}
	c.releases = nil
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
