package rings

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
)

// A Request is what another process asks of the recorder.
type Request uint32

// The requests.
const (
	NoRequest Request = iota
	Pause
	Resume
)

// Request returns what is being asked. The recorder calls Answer when it has done that.
func (m *Memory) Request() Request { return Request(m.request.Load()) }

// Answer tells whoever made a request that it has been carried out.
func (m *Memory) Answer(r Request) { m.request.CompareAndSwap(uint32(r), uint32(NoRequest)) }

// ErrNoRecorder means that a target names no running recording that this user may open.
var ErrNoRecorder = errors.New("no recorder")

// Ask makes a request of a recorder in another process, and waits for it to be carried out. The
// target is the path of its trace, or the pid of the recorder or of a process that it records.
func Ask(target string, r Request) error {
	file := findMemory(target)
	if file == nil {
		return ErrNoRecorder
	}
	m, err := mapFile(file)
	if err != nil {
		return err
	}
	defer m.Close()
	if m.version != protocolVersion {
		return errors.New("that recording belongs to another version of heaptape")
	}
	m.request.Store(uint32(r))
	m.Wake()
	for deadline := time.Now().Add(10 * time.Second); m.Request() == r; time.Sleep(time.Millisecond) {
		if m.closed.Load() != 0 {
			return errors.New("that recording has ended")
		} else if time.Now().After(deadline) {
			return errors.New("the recorder does not answer; is it stopped?")
		}
	}
	return nil
}

const (
	anyProcess = "/proc/[0-9]*/fd"
	MemoryLink = "/memfd:" + MemoryName // how /proc shows the memory
)

func findMemory(target string) *os.File {
	if trace, err := os.Stat(target); err == nil {
		for _, descriptor := range descriptors(anyProcess, "/") {
			if info, err := os.Stat(descriptor); err == nil && os.SameFile(info, trace) {
				if file := openMemory(filepath.Dir(descriptor), 0); file != nil {
					return file
				}
			}
		}
	}
	for pid, _ := strconv.Atoi(target); pid > 0; pid = procfs.Parent(pid) {
		if file := openMemory(procfs.Path(pid, "fd"), 0); file != nil {
			return file
		}
		// A program that kept its pid is no descendant of its recorder.
		if inode := procfs.MappedInode(pid, MemoryLink); inode != 0 {
			return openMemory(anyProcess, inode)
		}
	}
	return nil
}

// descriptors lists those in some directories of /proc whose files' names have a prefix.
func descriptors(directories, prefix string) (found []string) {
	all, _ := filepath.Glob(directories + "/*")
	for _, descriptor := range all {
		if link, _ := os.Readlink(descriptor); strings.HasPrefix(link, prefix) {
			found = append(found, descriptor)
		}
	}
	return found
}

// openMemory opens a recording's memory that a process has open. A zero inode means any.
func openMemory(directories string, inode uint64) *os.File {
	for _, descriptor := range descriptors(directories, MemoryLink) {
		info, err := os.Stat(descriptor)
		if err == nil && info.Size() == memorySize && (inode == 0 || info.Sys().(*syscall.Stat_t).Ino == inode) {
			file, _ := os.OpenFile(descriptor, os.O_RDWR, 0)
			return file
		}
	}
	return nil
}
