package replay

import (
	"fmt"
	"os"
	"slices"

	"github.com/minio/minlz"
)

// A planStore keeps a plan's batches, compressed, in a temporary file that has no name. So a long
// trace is decoded once, however many runs there are, and takes no more memory than a short one.
type planStore struct {
	file    *os.File
	size    int64
	batches []storedBatch
	buffer  []byte
}

type plannedBatch struct {
	tasks   []task
	ops     []op
	origins []origin
	imports []transfer // blocks that the batch takes over from earlier ones
	exports []transfer // and those that it leaves live
}

// A transfer pairs a block's number in one batch with its number in the whole trace.
type transfer struct{ number, block uint32 }

func (b *plannedBatch) parts() [5][]byte {
	return [...][]byte{bytesOf(b.tasks), bytesOf(b.ops), bytesOf(b.origins), bytesOf(b.imports), bytesOf(b.exports)}
}

type storedBatch struct {
	offset  int64
	lengths [5]int
	sizes   [5]int // compressed
	atPeak  bool
}

func newPlanStore() (*planStore, error) {
	file, err := os.CreateTemp("", "heaptape-plan")
	if err != nil {
		return nil, fmt.Errorf("cannot store the replay's plan (set TMPDIR to a writable directory): %w", err)
	}
	os.Remove(file.Name())
	return &planStore{file: file}, nil
}

func (s *planStore) close() { s.file.Close() }

func (s *planStore) add(p *plannedBatch, atPeak bool) error {
	b := storedBatch{offset: s.size, lengths: [...]int{len(p.tasks), len(p.ops), len(p.origins), len(p.imports), len(p.exports)}, atPeak: atPeak}
	for i, part := range p.parts() {
		var err error
		if s.buffer, err = minlz.Encode(s.buffer[:cap(s.buffer)], part, minlz.LevelFastest); err != nil {
			return err
		}
		if _, err := s.file.Write(s.buffer); err != nil {
			return fmt.Errorf("cannot store the replay's plan (set TMPDIR to a directory with more room): %w", err)
		}
		b.sizes[i] = len(s.buffer)
		s.size += int64(len(s.buffer))
	}
	s.batches = append(s.batches, b)
	return nil
}

func resize[T any](s []T, length int) []T { return slices.Grow(s[:0], length)[:length] }

// load reads a batch into p, using its slices where they have room.
func (s *planStore) load(b storedBatch, p *plannedBatch) error {
	*p = plannedBatch{resize(p.tasks, b.lengths[0]), resize(p.ops, b.lengths[1]), resize(p.origins, b.lengths[2]),
		resize(p.imports, b.lengths[3]), resize(p.exports, b.lengths[4])}
	for i, part := range p.parts() {
		s.buffer = resize(s.buffer, b.sizes[i])
		if _, err := s.file.ReadAt(s.buffer, b.offset); err != nil {
			return err
		}
		if _, err := minlz.Decode(part, s.buffer); err != nil {
			return err
		}
		b.offset += int64(b.sizes[i])
	}
	return nil
}
