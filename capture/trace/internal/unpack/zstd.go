package unpack

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
	"github.com/klauspost/compress/zstd"
)

// A decoder allocates the whole window that a frame's header asks for, and `zstd --long=31` asks for
// 2 GiB even for one line from a pipe. So a large window is given only as the frame proves to need it:
//
//  1. The decoder is shown a header with firstWindow in it, and the frame's bytes are kept.
//  2. If it fails once that window is full, the frame may refer further back. It is decoded again from
//     the kept bytes with a larger window, and what has already been returned is dropped.
//  3. A frame of more than mostKept bytes is no small file, and is given all that it asks for.
const (
	firstWindow  = 32 << 20
	windowGrowth = 4
	mostKept     = 16 << 20
	largestBlock = 128 << 10 // decompressed
)

var errKeptEnough = errors.New("the frame is too long to keep")

// isZstd recognises an ordinary frame, and a skippable one, whose first byte is 0x50 to 0x5f.
func isZstd(start []byte) bool {
	skippable := len(start) > 4 && start[0]>>4 == 5 && string(start[1:4]) == "\x2a\x4d\x18"
	return skippable || bytes.HasPrefix(start, []byte(zstdMagic))
}

// A zstdReader decompresses a sequence of frames.
type zstdReader struct {
	in      *bufio.Reader
	decoder *zstd.Decoder

	frame    *zstdFrame   // nil between frames
	window   uint64       // what the decoder has been given for it
	kept     bytes.Buffer // its blocks so far, while window is less than it asks for
	returned int64        // its bytes so far, decompressed
}

func newZstdReader(in *bufio.Reader) (*zstdReader, error) {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(limits.Window))
	return &zstdReader{in: in, decoder: decoder}, err
}

func (z *zstdReader) close() { z.decoder.Close() }

func (z *zstdReader) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if z.frame == nil {
			err = z.startFrame()
			continue
		}
		n, err = z.decoder.Read(p)
		z.returned += int64(n)
		if err == io.EOF {
			z.frame, err = nil, nil
		}
		for err != nil && z.mayNeedMore(err) {
			err = z.grow(err)
		}
	}
	return n, err
}

// skipFrames passes over the rest of each frame that says it ends within some length, and returns what is left of that.
func (z *zstdReader) skipFrames(length int) (left int, err error) {
	for length > 0 {
		if z.frame == nil {
			if err := z.startFrame(); err != nil {
				return length, err
			}
		}
		rest := z.frame.header.FrameContentSize - uint64(z.returned)
		if !z.frame.header.HasFCS || rest > uint64(length) {
			break
		}
		if _, err := io.Copy(io.Discard, z.frame); err != nil {
			return length, err
		}
		z.frame, length = nil, length-int(rest)
	}
	return length, nil
}

func (z *zstdReader) startFrame() error {
	frame, err := nextZstdFrame(z.in)
	if err != nil {
		return err
	}
	if frame.window() > limits.Window {
		return fmt.Errorf("a zstd window of %d MiB is larger than the limit of %d MiB", frame.window()>>20, limits.Window>>20)
	}
	z.frame, z.returned = frame, 0
	z.kept.Reset()
	return z.decodeWith(firstWindow)
}

// decodeWith starts the frame afresh with a window of at most some size, and goes to where it was.
func (z *zstdReader) decodeWith(window uint64) error {
	z.window = min(window, z.frame.window())
	var rest io.Reader = z.frame
	if z.window < z.frame.window() {
		rest = &keepingReader{z.frame, &z.kept}
	}
	header := bytes.NewReader(z.frame.headerWith(z.window))
	if err := z.decoder.Reset(io.MultiReader(header, bytes.NewReader(z.kept.Bytes()), rest)); err != nil {
		return err
	}
	_, err := io.CopyN(io.Discard, z.decoder, z.returned)
	return err
}

// mayNeedMore says whether a larger window could cure an error.
func (z *zstdReader) mayNeedMore(err error) bool {
	if z.window == z.frame.window() || z.frame.failed || errors.As(err, new(smallFrameError)) {
		return false
	}
	return errors.Is(err, errKeptEnough) || uint64(z.returned)+largestBlock > z.window
}

func (z *zstdReader) grow(cause error) error {
	if errors.Is(cause, errKeptEnough) {
		return z.decodeWith(limits.Window)
	}
	window := min(z.window*windowGrowth, z.frame.window())
	allowed := max(limits.FreeWindow, uint64(z.kept.Len())*limits.WindowPerByte)
	if allowed < window {
		window = 2 * z.window // a smaller step may be within the limit
	}
	if allowed < window {
		return smallFrameError{z.window}
	}
	return z.decodeWith(window)
}

// A smallFrameError refuses a frame that is too small for the memory that it would take.
type smallFrameError struct{ window uint64 }

func (e smallFrameError) Error() string {
	return fmt.Sprintf("the zstd data is damaged, or needs a window of more than %d MiB, the limit for so small a file; "+
		"if you trust it, pipe it through `zstd -dc --long=31`", e.window>>20)
}

// A keepingReader copies what it reads, up to about mostKept bytes.
type keepingReader struct {
	in   io.Reader
	kept *bytes.Buffer
}

func (k *keepingReader) Read(p []byte) (int, error) {
	if k.kept.Len() > mostKept {
		return 0, errKeptEnough
	}
	n, err := k.in.Read(p)
	k.kept.Write(p[:n])
	return n, err
}
