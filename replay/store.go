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
	blocks  uint32
	buffer  []byte
}

type storedBatch struct {
	offset              int64
	sizes               [3]int // compressed: tasks, ops, origins
	tasks, ops, origins int
	atPeak              bool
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

func (s *planStore) add(tasks []task, ops []op, origins []origin, atPeak bool) error {
	b := storedBatch{offset: s.size, tasks: len(tasks), ops: len(ops), origins: len(origins), atPeak: atPeak}
	for i, part := range [][]byte{bytesOf(tasks), bytesOf(ops), bytesOf(origins)} {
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

// load puts a batch in the runner's memory, and returns its origins.
func (s *planStore) load(b storedBatch, memory *batchMemory) ([]origin, error) {
	origins, offset := make([]origin, b.origins), b.offset
	for i, part := range [][]byte{bytesOf(memory.task[:b.tasks]), bytesOf(memory.op[:b.ops]), bytesOf(origins)} {
		s.buffer = slices.Grow(s.buffer[:0], b.sizes[i])[:b.sizes[i]]
		if _, err := s.file.ReadAt(s.buffer, offset); err != nil {
			return nil, err
		}
		if _, err := minlz.Decode(part, s.buffer); err != nil {
			return nil, err
		}
		offset += int64(b.sizes[i])
	}
	memory.tasks, memory.ops, memory.blocks = uint32(b.tasks), uint32(b.ops), s.blocks
	return origins, nil
}
