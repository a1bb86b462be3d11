package rings

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// Variable is the name of the environment variable that leads the shim to the memory.
const Variable = "HEAPTAPE_RINGS"

const (
	// MemoryName is that of the memfd.
	MemoryName = "heaptape-rings"
	memorySize = int64(unsafe.Sizeof(shared{}))
)

// A StacksMode says which calls get a stack.
type StacksMode uint32

// The values are the shim's.
const (
	StacksOff StacksMode = iota
	StacksOnAllocs
	StacksOnAll
)

// Settings are what the shim reads when it starts.
type Settings struct {
	Stacks    StacksMode
	MaxDepth  int
	Clock     ClockMode
	Sample    uint64 // the mean bytes between samples, or zero for every call
	FindLeaks bool   // clear new blocks, and wait at every exit
	Patching  bool   // ask about allocators that are linked in
}

// Memory is a memfd: it has no name to leave behind, is not limited by the size of /dev/shm, and
// can be opened only through the recorder's /proc entry, so by its user.
type Memory struct {
	*shared
	Clock *Clock
	File  *os.File

	latestWindow uint32
	mapping      []byte
	stopMarking  func()
}

// New makes the memory for one recording, with recording off.
func New(settings Settings) (*Memory, error) {
	fd, err := unix.MemfdCreate(MemoryName, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, fmt.Errorf("cannot create shared memory: %w", err)
	}
	return Adopt(os.NewFile(uintptr(fd), MemoryName), settings)
}

// Adopt is like New, with an empty memfd that allows sealing. It closes that if it fails.
func Adopt(file *os.File, settings Settings) (*Memory, error) {
	if err := prepareFile(file); err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot size %d MiB of shared memory (is `ulimit -f` set?): %w", memorySize>>20, err)
	}
	m, err := mapFile(file)
	if err != nil {
		return nil, err
	}
	var proc unix.Stat_t
	unix.Stat("/proc", &proc)
	m.Clock = newClock(settings.Clock)
	m.version, m.stacks, m.maxDepth = protocolVersion, settings.Stacks, uint32(settings.MaxDepth)
	m.clock, m.tickOrigin, m.procDevice = settings.Clock, m.Clock.origin, proc.Dev
	if procfs.Self() == os.Getpid() {
		m.procNamespace = procfs.Namespace(os.Getpid())
	}
	m.sampleInterval = settings.Sample
	if settings.FindLeaks {
		m.findingLeaks = 1
	}
	if settings.Patching {
		m.patching = 1
	}
	m.stopMarking = m.markIfWeDie()
	return m, nil
}

func prepareFile(file *os.File) error {
	// The soft limit on file size is lifted for a moment: it is meant for files on disk.
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && limit.Cur < uint64(memorySize) {
		unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit.Max, Max: limit.Max})
		defer unix.Setrlimit(unix.RLIMIT_FSIZE, &limit)
	}
	if err := errors.Join(file.Chmod(0o600), file.Truncate(memorySize)); err != nil {
		return err
	}
	_, err := unix.FcntlInt(file.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	return err
}

func mapFile(file *os.File) (*Memory, error) {
	mapping, err := unix.Mmap(int(file.Fd()), 0, int(memorySize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot map %d MiB of shared memory (heaptape needs a `ulimit -v` of 2 GiB or more; "+
			"to limit the program alone, record `prlimit --as=BYTES PROGRAM`): %w", memorySize>>20, err)
	}
	return &Memory{shared: (*shared)(unsafe.Pointer(&mapping[0])), File: file, mapping: mapping, stopMarking: func() {}}, nil
}

// Close unmaps the memory. It goes when the last recorded process has ended too.
func (m *Memory) Close() {
	m.stopMarking()
	unix.Munmap(m.mapping)
	m.File.Close()
}

// Empty gives the rings' pages back, for a process that will keep the memory mapped. The first page
// stays, which says that the recording is over.
func (m *Memory) Empty() {
	page := int64(os.Getpagesize())
	unix.Fallocate(int(m.File.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, page, memorySize-page)
}

// IsInProgress says whether the recording whose memory lies at an address in some process is open, and its recorder alive.
func IsInProgress(process io.ReaderAt, address uint64) bool {
	word := func(offset uintptr) uint32 {
		var contents [4]byte
		process.ReadAt(contents[:], int64(address)+int64(offset))
		return binary.NativeEndian.Uint32(contents[:])
	}
	recorder := word(unsafe.Offsetof(control{}.recorder))
	return word(unsafe.Offsetof(control{}.closed)) == 0 && recorder != 0 && recorder&futexOwnerDied == 0
}

// Closing returns what to write, and how far from the start, to end a recording whose recorder has died.
func Closing() map[uint64]uint32 {
	return map[uint64]uint32{uint64(unsafe.Offsetof(control{}.window)): 0, uint64(unsafe.Offsetof(control{}.closed)): closedByRecorder}
}

// WhileBusy keeps waiting threads from giving the recorder up during some work that takes long.
func (m *Memory) WhileBusy(work func()) {
	ticker, done := time.NewTicker(time.Second), make(chan struct{})
	defer ticker.Stop()
	go func() {
		for {
			select {
			case <-ticker.C:
				m.beats.Add(1)
			case <-done:
				return
			}
		}
	}()
	work()
	done <- struct{}{}
}

// Address returns the value for [Variable].
func (m *Memory) Address() string {
	var status unix.Stat_t
	unix.Fstat(int(m.File.Fd()), &status)
	return fmt.Sprintf("%d:%s", status.Ino, procfs.PathTo(m.File))
}

// InUse says whether any recorded process has the memory mapped.
func (m *Memory) InUse() bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(m.File.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// SwitchOn starts a new window of recording.
func (m *Memory) SwitchOn() {
	m.latestWindow++
	m.SetSkipping(true)
	m.window.Store(m.latestWindow)
}

// SwitchOff ends the window.
func (m *Memory) SwitchOff() {
	m.window.Store(0)
	m.SetSkipping(false)
}

// SetSkipping says whether a sampling shim leaves out the calls that are not in its sample.
func (m *Memory) SetSkipping(skips bool) {
	if skips && m.sampleInterval != 0 {
		m.skipping.Store(1)
	} else {
		m.skipping.Store(0)
	}
}

// Stalled says whether the shim gave up waiting for the recorder.
func (m *Memory) Stalled() bool { return m.closed.Load() == closedByShim }

// Overwritten says whether the program has plainly written over the memory. Ask before Shut.
func (m *Memory) Overwritten() bool {
	return m.closed.Load() != 0 && !m.Stalled() || m.version != protocolVersion
}

// Lost returns the number of calls for which the shim found no ring.
func (m *Memory) Lost() uint64 { return m.lost.Load() }

// Shut ends the recording for good, and says whether it had stalled.
func (m *Memory) Shut() (stalled bool) {
	stalled = m.closed.Swap(closedByRecorder) == closedByShim
	m.SwitchOff()
	return stalled
}

// markIfWeDie has the kernel set futexOwnerDied in control.recorder if this process dies, so that
// the shim finds out by a load. The function that it returns cancels that.
func (m *Memory) markIfWeDie() (cancel func()) {
	type robustList struct{ next, futexOffset, pending, entry uintptr }
	const headSize = 24 // all but the entry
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
		unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, headSize, 0)
		close(armed)
		tickUntil(done)
		unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, old, headSize, 0)
		close(gone)
	}()
	<-armed
	return func() { close(done); <-gone }
}

// tickUntil keeps a timer pending, which bounds a stall in Go 1.26's runtime. A goroutine that enters a system call just as
// a collection stops the world can be missed. All others then wait until that call returns, or until the
// runtime's monitor wakes, which is at the next timer or after a minute. Our waits for signals and children are long.
func tickUntil(done <-chan struct{}) {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-done:
			return
		}
	}
}

// ExpectWork comes before the recorder looks for work, so that Sleep misses no Wake that follows.
func (m *Memory) ExpectWork() { m.sleeping.Store(1) }

// Sleep waits for the time to pass, for Wake, or for a thread whose ring is filling.
//
// A busy recorder keeps its processor meanwhile. If it gave that up, Go's monitor thread would
// sleep too, and then wake every 20 µs for as long as the next round took, often on the program's core.
func (m *Memory) Sleep(limit time.Duration, isBusy bool) {
	timeout := unix.NsecToTimespec(int64(limit))
	if isBusy && runtime.GOMAXPROCS(0) > 1 {
		unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&m.sleeping)), futexWait, 1, uintptr(unsafe.Pointer(&timeout)), 0, 0)
	} else {
		unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&m.sleeping)), futexWait, 1, uintptr(unsafe.Pointer(&timeout)), 0, 0)
	}
}

// Wake ends a Sleep. It may be called from any goroutine.
func (m *Memory) Wake() {
	m.sleeping.Store(0)
	wakeWaiters(&m.sleeping)
}

func wakeWaiters(word *atomic.Uint32) {
	unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWake, 1<<30)
}
