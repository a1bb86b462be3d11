package trace

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/klauspost/compress/zstd"
)

const ownFrameAbove = 1024 // a column this long repays the 13 bytes and the tables of a frame

// A chunkWriter frames, compresses and writes chunks.
type chunkWriter struct {
	out        io.Writer
	compressor *zstd.Encoder
	frame      []byte // a buffer for one zstd frame's content
	compressed []byte // and one for the whole chunk
}

// write frames the pieces with their length and checksum, and writes them in one call.
func (w *chunkWriter) write(pieces [][]byte) (err error) {
	if w.compressor == nil {
		w.compressor, err = zstd.NewWriter(nil,
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithEncoderLevel(zstd.SpeedFastest))
		if err != nil {
			return err
		}
	}
	size := 0
	for _, piece := range pieces {
		size += len(piece)
	}
	if err := checkChunkSize(int64(size)); err != nil {
		return fmt.Errorf("cannot write a chunk: %w", err)
	}
	frame := binary.LittleEndian.AppendUint32(w.frame[:0], uint32(size))
	sum := crc32.Checksum(frame, castagnoli)
	w.compressed = w.compressed[:0]
	for _, piece := range pieces {
		if len(piece) > ownFrameAbove && len(frame) > ownFrameAbove {
			w.compressed, frame = w.compressor.EncodeAll(frame, w.compressed), frame[:0]
		}
		frame, sum = append(frame, piece...), crc32.Update(sum, castagnoli, piece)
	}
	w.compressed = w.compressor.EncodeAll(binary.LittleEndian.AppendUint32(frame, sum), w.compressed)
	w.frame = frame
	_, err = w.out.Write(w.compressed)
	return err
}
