package capture

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
)

const (
	requestPause = iota + 1
	requestResume
)

// Pause switches a running recording off, from any process of the same user, and returns when
// that has happened. The target is the trace's path, or the pid of the recorder or of a process
// that it records.
func Pause(target string) error { return request(target, requestPause) }

// Resume is like Pause, and switches recording on.
func Resume(target string) error { return request(target, requestResume) }

func request(target string, what uint32) error {
	file := findRings(target)
	if file == nil {
		return fmt.Errorf("no recording of yours is running for %s: give the trace's path, or the pid of heaptape or of the program", target)
	}
	memory, err := mapShared(file)
	if err != nil {
		return err
	}
	defer memory.close()
	if memory.version != protocolVersion {
		return errors.New("that recording belongs to another version of heaptape")
	}
	memory.request.Store(what)
	memory.wake()
	for deadline := time.Now().Add(10 * time.Second); memory.request.Load() == what; time.Sleep(time.Millisecond) {
		if memory.closed.Load() != 0 {
			return errors.New("that recording has ended")
		} else if time.Now().After(deadline) {
			return errors.New("the recorder does not answer; is it stopped?")
		}
	}
	return nil
}

// findRings opens the shared memory of the recorder that a target names.
func findRings(target string) *os.File {
	if trace, err := os.Stat(target); err == nil {
		descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*")
		for _, descriptor := range descriptors {
			if link, _ := os.Readlink(descriptor); !filepath.IsAbs(link) {
				continue
			}
			if info, err := os.Stat(descriptor); err == nil && os.SameFile(info, trace) {
				if file := ringsAmong(filepath.Dir(descriptor)); file != nil {
					return file
				}
			}
		}
	}
	for pid, _ := strconv.Atoi(target); pid > 0; pid = parentOf(pid) {
		if file := ringsAmong(procfs.Path(pid, "fd")); file != nil {
			return file
		}
	}
	return nil
}

func ringsAmong(directory string) *os.File {
	descriptors, _ := filepath.Glob(directory + "/*")
	for _, descriptor := range descriptors {
		if link, _ := os.Readlink(descriptor); !strings.HasPrefix(link, "/memfd:"+memoryName) {
			continue
		}
		if info, err := os.Stat(descriptor); err == nil && info.Size() == int64(unsafe.Sizeof(shared{})) {
			file, _ := os.OpenFile(descriptor, os.O_RDWR, 0)
			return file
		}
	}
	return nil
}
