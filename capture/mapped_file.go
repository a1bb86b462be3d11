package capture

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/procfs"
)

// A mappedFile is the search for the file that a process has loaded, whatever has become of its path.
type mappedFile struct {
	path        string // the loader's, until open finds a better one
	buildID     string
	fingerprint uint64 // if there is no build ID; zero if there is neither
	start, bias uint64
	pid         uint32
	began       int64 // when the recording did

	image     *processImage // nil if the process has gone, or has something else there by now
	confirmed bool          // the image has the fingerprint
}

// fingerprintTag marks what the shim sends in place of a build ID: see copy_fingerprint in shim/modules.c.
const fingerprintTag = "first page:"

func newMappedFile(loaded rings.Module, pid uint32, began int64) *mappedFile {
	m := &mappedFile{path: loaded.Path, start: loaded.Start, bias: loaded.Bias, pid: pid, began: began}
	if hash, tagged := bytes.CutPrefix(loaded.BuildID, []byte(fingerprintTag)); tagged && len(hash) == 8 {
		m.fingerprint = binary.NativeEndian.Uint64(hash)
	} else {
		m.buildID = hex.EncodeToString(loaded.BuildID)
	}
	return m
}

// fingerprintOf hashes a file's first page as the shim does. It is zero if that cannot be read.
func fingerprintOf(file io.ReaderAt) (hash uint64) {
	page := make([]byte, 4096)
	file.ReadAt(page, 0)
	for ; len(page) > 0; page = page[8:] {
		hash = (hash ^ binary.NativeEndian.Uint64(page)) * 0x9e3779b97f4a7c15
		hash ^= hash >> 29
	}
	return hash
}

// open tries the loader's path, then every way that /proc has to the file, and last the process's memory.
func (m *mappedFile) open() (*elffile.File, nameSource) {
	if m.buildID == "" {
		m.findImage()
	}
	root := procfs.Path(m.pid, "root")
	// These lead somewhere else for each process that follows them.
	private := strings.HasPrefix(m.path, "/proc/") || strings.HasPrefix(m.path, "/dev/fd/") || !filepath.IsAbs(m.path)
	if !private {
		if file := m.firstOf(filepath.Clean(m.path), root+m.path); file != nil {
			return file, fromFile
		}
	}
	if m.buildID != "" {
		m.findImage()
	}
	if m.image == nil {
		if file := m.firstOf(m.path, procfs.Path(m.pid, "exe")); file != nil {
			return file, fromFile
		}
		return nil, nowhere
	}
	// Only a privileged user can open map_files. A memfd is often still open.
	descriptors, _ := filepath.Glob(procfs.Path(m.pid, "fd/*"))
	file := m.firstOf(m.image.path, root+m.image.path, m.image.link, procfs.Path(m.pid, "exe"))
	for i := 0; file == nil && i < len(descriptors); i++ {
		if target, _ := os.Readlink(descriptors[i]); strings.TrimSuffix(target, procfs.DeletedMark) == m.image.path {
			file = m.firstOf(descriptors[i])
		}
	}
	source := fromFile
	if file == nil {
		file, source = m.openImage()
	}
	if file != nil {
		m.path = m.image.path
	}
	return file, source
}

func (m *mappedFile) findImage() {
	m.image = findProcessImage(m.pid, m.start)
	if m.image == nil || m.fingerprint == 0 {
		return
	}
	found := fingerprintOf(m.image)
	m.confirmed = found == m.fingerprint
	if found != 0 && !m.confirmed {
		m.close()
	}
}

func (m *mappedFile) openImage() (*elffile.File, nameSource) {
	file, err := elffile.OpenImage(m.image, m.bias)
	if err != nil || !m.confirmed && (m.buildID == "" || file.BuildID() != m.buildID) {
		return nil, nowhere
	}
	return file, fromMemory
}

func (m *mappedFile) firstOf(paths ...string) *elffile.File {
	file, _ := elffile.First(paths, m.is)
	return file
}

// is says whether a file is the one that was loaded, by the best evidence that there is.
func (m *mappedFile) is(file *elffile.File) bool {
	switch {
	case m.buildID != "":
		return file.BuildID() == m.buildID
	case m.image != nil && !m.image.isOf(file.OS()):
		return false
	case m.fingerprint != 0:
		return m.confirmed || fingerprintOf(file) == m.fingerprint
	}
	return m.image != nil || file.Name() == filepath.Clean(m.path) && !file.ChangedSince(m.began)
}

func (m *mappedFile) close() {
	if m.image != nil {
		m.image.close()
		m.image = nil
	}
}

// A fileStamp tells apart the files without a build ID that have had one path. What is unknown is zero.
type fileStamp struct {
	fingerprint, inode uint64
	written            int64
}

func (m *mappedFile) stamp(file *elffile.File) fileStamp {
	stamp := fileStamp{fingerprint: m.fingerprint}
	var status syscall.Stat_t
	if file != nil && file.OS() != nil && syscall.Fstat(int(file.OS().Fd()), &status) == nil {
		stamp.inode, stamp.written = status.Ino, status.Mtim.Nano()
	}
	return stamp
}

func (s fileStamp) matches(other fileStamp) bool {
	return s == other || s.fingerprint == other.fingerprint && s.fingerprint != 0 && (s.inode == 0 || other.inode == 0)
}
