package capture

import (
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file mirrors shim/protocol.h, which explains it. The program can overwrite all of this
// memory, so nothing read from it is trusted.

const (
	protocolVersion = 1
	ringsVariable   = "HEAPTAPE_RINGS"
	memoryName      = "heaptape-rings"

	slotCount      = 4096
	smallRingWords = 2048
	largeRingCount = 64
	largeRingWords = 1 << 17
	laneCount      = 64
	reapedCount    = 4096
	maxDepth       = 1024
	maxText        = 8192

	noModule = 1 << 63
)

// Kinds 1 to 6 are those of trace.Kind.
const (
	recordTurn = iota + 16
	recordStack
	recordModule
	recordCommand
	recordExec
	recordExecFailed
	recordUnload
)

const (
	ticksMonotonic = iota
	ticksTSC
)

const (
	closedByRecorder = iota + 1
	closedByShim
)

const (
	futexWait      = 0
	futexWake      = 1
	futexOwnerDied = 1 << 30
)

type slot struct {
	alive                     atomic.Uint32 // the robust mutex's futex
	_                         [60]byte
	ready                     atomic.Uint32
	process, parent, pid, tid uint32
	large                     atomic.Uint32
	started                   uint64
	name                      [16]byte
	_                         [16]byte
	head                      atomic.Uint32
	_                         [60]byte
	tail, waiting             atomic.Uint32
	_                         [56]byte
}

type control struct {
	window                           atomic.Uint32
	version, stacks, maxDepth, clock uint32
	closed                           atomic.Uint32
	tickOrigin                       uint64
	_                                [32]byte

	recorder, sleeping atomic.Uint32
	rounds, now        atomic.Uint64
	_                  [40]byte

	processes, reapedCount atomic.Uint32
	lost, largeTaken       atomic.Uint64
	request                atomic.Uint32
	_                      [36]byte
}

type shared struct {
	control
	_          [512 - 192]byte
	slotsTaken [slotCount / 64]atomic.Uint64
	lanes      [laneCount]struct {
		turn atomic.Uint64
		_    [56]byte
	}
	reaped     [reapedCount]atomic.Uint64
	_          [65536 - 5120 - 8*reapedCount]byte
	slots      [slotCount]slot
	smallRings [slotCount][smallRingWords]uint64
	largeRings [largeRingCount][largeRingWords]uint64
}

// sharedMemory is a memfd: it has no name to leave behind, is not limited by the size of /dev/shm,
// and can be opened only through the recorder's /proc entry, so by its user.
type sharedMemory struct {
	*shared
	file    *os.File
	mapping []byte
}

func newSharedMemory() (*sharedMemory, error) {
	fd, err := unix.MemfdCreate(memoryName, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, fmt.Errorf("cannot create shared memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), memoryName)
	if err = file.Chmod(0o600); err == nil {
		err = growPastFileLimit(file, int64(unsafe.Sizeof(shared{})))
	}
	if err == nil {
		_, err = unix.FcntlInt(file.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot size %d MiB of shared memory (is `ulimit -f` set?): %w", unsafe.Sizeof(shared{})>>20, err)
	}
	return mapShared(file)
}

// growPastFileLimit lifts the soft limit on file size for a moment: it is meant for files on disk.
func growPastFileLimit(file *os.File, size int64) error {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && limit.Cur < uint64(size) {
		unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit.Max, Max: limit.Max})
		defer unix.Setrlimit(unix.RLIMIT_FSIZE, &limit)
	}
	return file.Truncate(size)
}

func mapShared(file *os.File) (*sharedMemory, error) {
	mapping, err := unix.Mmap(int(file.Fd()), 0, int(unsafe.Sizeof(shared{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot map shared memory: %w", err)
	}
	return &sharedMemory{(*shared)(unsafe.Pointer(&mapping[0])), file, mapping}, nil
}

func (m *sharedMemory) close() {
	unix.Munmap(m.mapping)
	m.file.Close()
}

// variable returns the environment entry that leads the shim here.
func (m *sharedMemory) variable() string {
	var status unix.Stat_t
	unix.Fstat(int(m.file.Fd()), &status)
	return fmt.Sprintf("%s=%d:%s", ringsVariable, status.Ino, pathThroughProc(m.file))
}

func pathThroughProc(file *os.File) string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), file.Fd())
}

// markIfWeDie has the kernel set futexOwnerDied in control.recorder if this process dies, so that
// the shim finds out by a load. The function that it returns cancels that.
func (m *sharedMemory) markIfWeDie() (cancel func()) {
	type robustList struct{ next, futexOffset, pending, entry uintptr }
	armed, done, gone := make(chan struct{}), make(chan struct{}), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var pinner runtime.Pinner
		defer pinner.Unpin()
		list := new(robustList)
		pinner.Pin(list)
		head, entry := uintptr(unsafe.Pointer(list)), uintptr(unsafe.Pointer(&list.entry))
		*list = robustList{next: entry, futexOffset: uintptr(unsafe.Pointer(&m.recorder)) - entry, entry: head}
		m.recorder.Store(uint32(unix.Gettid()))
		var old, size uintptr
		unix.RawSyscall(unix.SYS_GET_ROBUST_LIST, 0, uintptr(unsafe.Pointer(&old)), uintptr(unsafe.Pointer(&size)))
		unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, 24, 0)
		close(armed)
		<-done
		unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, old, 24, 0)
		close(gone)
	}()
	<-armed
	return func() { close(done); <-gone }
}

// sleep waits for the time to pass, or for wake. The caller has set c.sleeping.
func (c *control) sleep(limit time.Duration) {
	timeout := unix.NsecToTimespec(int64(limit))
	unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&c.sleeping)), futexWait, 1, uintptr(unsafe.Pointer(&timeout)), 0, 0)
}

func (c *control) wake() {
	c.sleeping.Store(0)
	wakeWaiters(&c.sleeping)
}

func wakeWaiters(word *atomic.Uint32) {
	unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWake, 1<<30)
}
