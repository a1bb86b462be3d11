package plan

import (
	"fmt"
	"os"
	"slices"
	"unsafe"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/replay/internal/protocol"
	"github.com/klauspost/compress/s2"
)

// A Store keeps a plan's batches, compressed, in a temporary file that has no name. So a long
// trace is decoded once, however many runs there are, and takes no more memory than a short one.
type Store struct {
	file    *os.File
	size    int64
	Batches []storedBatch
	End     int64 // when the recorded process ended
	buffer  []byte
}

// A Batch is as much of a plan as a runner is given at a time.
type Batch struct {
	Tasks   []protocol.Task
	Ops     []protocol.Op
	Origins []Origin
	Imports []transfer // blocks that the batch takes over from earlier ones
	Exports []transfer // and those that it leaves live
}

// A transfer pairs a block's number in one batch with its number in the whole trace.
type transfer struct {
	Number slot
	Block  blocks.ID
}

func (b *Batch) parts() [5][]byte {
	return [...][]byte{bytesOf(b.Tasks), bytesOf(b.Ops), bytesOf(b.Origins), bytesOf(b.Imports), bytesOf(b.Exports)}
}

// A storedBatch says where in the file a batch's five parts are.
type storedBatch struct {
	offset  int64
	lengths [5]int
	sizes   [5]int // compressed
	AtPeak  bool   // it ends at the recorded peak
	time    int64  // when its first call was recorded
}

func newPlanStore() (*Store, error) {
	file, err := os.CreateTemp("", "heaptape-plan")
	if err != nil {
		return nil, fmt.Errorf("cannot store the replay's plan (set TMPDIR to a writable directory): %w", err)
	}
	os.Remove(file.Name())
	return &Store{file: file}, nil
}

// Close removes the file.
func (s *Store) Close() { s.file.Close() }

func (s *Store) add(p *Batch, atPeak bool, time int64) error {
	b := storedBatch{offset: s.size, AtPeak: atPeak, time: time}
	b.lengths = [...]int{len(p.Tasks), len(p.Ops), len(p.Origins), len(p.Imports), len(p.Exports)}
	for i, part := range p.parts() {
		s.buffer = s2.EncodeSnappy(s.buffer[:cap(s.buffer)], part) // s2.Encode is deprecated
		if _, err := s.file.Write(s.buffer); err != nil {
			return fmt.Errorf("cannot store the replay's plan (set TMPDIR to a directory with more room): %w", err)
		}
		b.sizes[i] = len(s.buffer)
		s.size += int64(len(s.buffer))
	}
	s.Batches = append(s.Batches, b)
	return nil
}

// Weight says how much the heap's state after a batch counts in a mean over the run: the recorded
// time until the next batch, or in a trace with no times, its number of ops.
func (s *Store) Weight(batch int) float64 {
	b, next := s.Batches[batch], s.End
	if s.End <= s.Batches[0].time {
		return float64(b.lengths[1])
	} else if batch+1 < len(s.Batches) {
		next = s.Batches[batch+1].time
	}
	return float64(max(0, next-b.time))
}

func resize[T any](s []T, length int) []T { return slices.Grow(s[:0], length)[:length] }

// Load reads a batch into p, using its slices where they have room.
func (s *Store) Load(b storedBatch, p *Batch) error {
	*p = Batch{resize(p.Tasks, b.lengths[0]), resize(p.Ops, b.lengths[1]), resize(p.Origins, b.lengths[2]),
		resize(p.Imports, b.lengths[3]), resize(p.Exports, b.lengths[4])}
	for i, part := range p.parts() {
		s.buffer = resize(s.buffer, b.sizes[i])
		if _, err := s.file.ReadAt(s.buffer, b.offset); err != nil {
			return err
		}
		if _, err := s2.Decode(part, s.buffer); err != nil {
			return err
		}
		b.offset += int64(b.sizes[i])
	}
	return nil
}

func bytesOf[T any](s []T) []byte {
	var one T
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(one)))
}
