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
	Full
)

// Request returns what is being asked. The recorder calls Answer when it has done that.
// The length is that of a full recording.
func (m *Memory) Request() (_ Request, length time.Duration) {
	return Request(m.request.Load()), m.requestLength
}

// Answer tells whoever made a request that it has been carried out.
func (m *Memory) Answer(r Request, reply string, err error) {
	if err != nil {
		reply = failure + err.Error()
	}
	m.reply = [len(m.reply)]byte{}
	copy(m.reply[:], reply)
	m.request.CompareAndSwap(uint32(r), uint32(NoRequest))
}

const failure = "\x01" // starts a reply that is an error

// ErrNoRecorder means that a target names no running recording that this user may open.
var ErrNoRecorder = errors.New("no recorder")

// Ask makes a request of a recorder in another process, and waits for it to be carried out. The
// target is the path of its trace, or the pid of the recorder or of a process that it records.
func Ask(target string, r Request, length time.Duration) (reply string, err error) {
	file := findMemory(target)
	if file == nil {
		return "", ErrNoRecorder
	}
	m, err := mapFile(file)
	if err != nil {
		return "", err
	}
	defer m.Close()
	if m.version != protocolVersion {
		return "", errors.New("that recording belongs to another version of heaptape")
	}
	m.requestLength = length
	m.request.Store(uint32(r))
	m.Wake()
	for deadline := time.Now().Add(10 * time.Second); m.request.Load() == uint32(r); time.Sleep(time.Millisecond) {
		if m.closed.Load() != 0 {
			return "", errors.New("that recording has ended")
		} else if time.Now().After(deadline) {
			return "", errors.New("the recorder does not answer; is it stopped?")
		}
	}
	reply, failed := strings.CutPrefix(strings.TrimRight(string(m.reply[:]), "\x00"), failure)
	if failed {
		return "", errors.New(reply)
	}
	return reply, nil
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
