package debuginfod

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/heaptape/heaptape/internal/elffile"
)

// A cacheEntry is the file ROOT/BUILDID/debuginfo. An empty one records that no server had it.
type cacheEntry struct{ root, buildID, path string }

func findEntry(buildID string) (cacheEntry, error) {
	root := os.Getenv("DEBUGINFOD_CACHE_PATH")
	if root == "" {
		caches, err := os.UserCacheDir()
		if err != nil {
			return cacheEntry{}, fmt.Errorf("set DEBUGINFOD_CACHE_PATH, as %w", err)
		}
		root = filepath.Join(caches, "debuginfod_client")
	}
	return cacheEntry{root, buildID, filepath.Join(root, buildID, "debuginfo")}, nil
}

func verify(path, buildID string) error {
	file, err := elffile.Open(path)
	if err != nil {
		return errors.New("what it sent is no ELF file")
	}
	defer file.Close()
	if file.ID() != buildID {
		return errors.New("what it sent has another build ID")
	}
	if len(file.Sections) == 0 {
		return errors.New("what it sent is cut short")
	}
	return nil
}

func (e cacheEntry) missedLately() bool {
	seconds := 600.0
	setting, _ := os.ReadFile(filepath.Join(e.root, "cache_miss_s"))
	fmt.Sscan(string(setting), &seconds)
	info, err := os.Stat(e.path)
	return err == nil && info.Size() == 0 && time.Since(info.ModTime()).Seconds() < seconds
}

// noteMiss does its best: forgetting a miss only costs another request.
func (e cacheEntry) noteMiss() {
	os.MkdirAll(filepath.Dir(e.path), 0o700)
	if verify(e.path, e.buildID) != nil { // another client may just have filled it
		os.Remove(e.path)
	}
	if file, err := os.OpenFile(e.path, os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		file.Close()
	}
}

// fill puts a file in place only once it is whole and verified, so other readers never see any other.
func (e cacheEntry) fill(write func(io.Writer) error) error {
	os.MkdirAll(filepath.Dir(e.path), 0o700)
	file, err := os.CreateTemp(filepath.Dir(e.path), "debuginfo.*")
	if err != nil {
		return fmt.Errorf("the cache cannot be written (DEBUGINFOD_CACHE_PATH): %w", err)
	}
	defer os.Remove(file.Name())
	if err := cmp.Or(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := verify(file.Name(), e.buildID); err != nil {
		return err
	}
	return os.Rename(file.Name(), e.path)
}
