package unpack

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"github.com/klauspost/compress/zstd"
)

const zstdMagic = "\x28\xb5\x2f\xfd"

// A zstdFrame reads what follows one frame's header, still compressed, and stops at the frame's end.
// RFC 8878 gives the layout.
type zstdFrame struct {
	in       *bufio.Reader
	header   zstd.Header
	original []byte // the header as it is in the file
	left     int    // bytes of the current block, with its header
	last     bool   // it is the last, and left includes the checksum
	failed   bool   // the file was cut, or could not be read
}

// nextZstdFrame passes over skippable frames and reads a header. It returns io.EOF at the file's end.
func nextZstdFrame(in *bufio.Reader) (*zstdFrame, error) {
	const longestHeader = 18
	for {
		start, readErr := in.Peek(longestHeader)
		if len(start) == 0 {
			return nil, readErr
		}
		f := &zstdFrame{in: in}
		err := f.header.Decode(start)
		switch {
		case err == io.ErrUnexpectedEOF && readErr != nil:
			return nil, unexpected(readErr)
		case err != nil:
			return nil, err
		case f.header.DictionaryID != 0:
			return nil, errors.New("it was compressed with a zstd dictionary; decompress it with `zstd -d -D DICTIONARY`")
		}
		f.original = append(f.original, start[:f.header.HeaderSize]...)
		if _, err := in.Discard(f.header.HeaderSize + int(f.header.SkippableSize)); err != nil {
			return nil, unexpected(err)
		}
		if !f.header.Skippable {
			return f, nil
		}
	}
}

// window returns the size that the frame asks for.
func (f *zstdFrame) window() uint64 {
	if f.header.SingleSegment {
		return f.header.FrameContentSize
	}
	return f.header.WindowSize
}

// headerWith returns the frame's header with another window: the frame's own, or a power of two.
func (f *zstdFrame) headerWith(window uint64) []byte {
	if window == f.window() {
		return f.original
	}
	const hasChecksum, hasLongSize, smallestExponent = 1 << 2, 3 << 6, 10
	flags := f.original[len(zstdMagic)] & hasChecksum
	descriptor := byte(bits.TrailingZeros64(window)-smallestExponent) << 3
	if !f.header.HasFCS {
		return append([]byte(zstdMagic), flags, descriptor)
	}
	return binary.LittleEndian.AppendUint64(append([]byte(zstdMagic), flags|hasLongSize, descriptor), f.header.FrameContentSize)
}

func (f *zstdFrame) Read(p []byte) (n int, err error) {
	if f.left == 0 && f.last {
		return 0, io.EOF
	}
	if f.left == 0 {
		err = f.startBlock()
	}
	if err == nil {
		n, err = f.in.Read(p[:min(len(p), f.left)])
		f.left -= n
	}
	f.failed = err != nil
	return n, unexpected(err)
}

func (f *zstdFrame) startBlock() error {
	const headerSize, checksumSize, repeatedByte = 3, 4, 1
	header, err := f.in.Peek(headerSize)
	if err != nil {
		return err
	}
	fields := int(header[0]) | int(header[1])<<8 | int(header[2])<<16
	last, kind, size := fields&1 == 1, fields>>1&3, fields>>3
	if kind == repeatedByte {
		size = 1
	}
	f.left, f.last = headerSize+size, last
	if last && f.header.HasCheckSum {
		f.left += checksumSize
	}
	return nil
}

// unexpected turns the end of the file into a cut.
func unexpected(err error) error {
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return err
}
