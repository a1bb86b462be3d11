package signals

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// os/signal cannot catch signal 34, which is SIGRTMIN, and does not say who sent a signal. So the
// handler is our own, in assembly. It writes each Info to a pipe, unless the signal is the Go
// runtime's business. These are what it reads.
var (
	handlerAddress uintptr // set by the assembly

	pipeWriter, ownPID int64
	// The runtime's handler for each signal that it needs. It still gets those that the kernel or
	// this process sent.
	runtimeHandlers [Last + 1]uintptr
)

func handler()

var _ = handler // only the kernel calls it

var neededByRuntime = Of(syscall.SIGILL, syscall.SIGTRAP, syscall.SIGABRT, syscall.SIGBUS, syscall.SIGFPE, syscall.SIGSEGV,
	syscall.SIGSYS, syscall.SIGURG, syscall.SIGPROF, syscall.SIGCHLD, syscall.SIGPIPE, syscall.SIGXCPU, syscall.SIGXFSZ, 32, 33)

// Catchable has the signals that a process can catch.
var Catchable = All &^ Of(syscall.SIGKILL, syscall.SIGSTOP)

// A Catcher receives signals in place of the Go runtime. There can be one at a time.
type Catcher struct {
	reader   int
	caught   Set
	previous [Last + 1]action
}

var pipeReader = -1 // the pipe is never closed, as a handler may be running at any moment

// NewCatcher returns a catcher of no signal yet.
func NewCatcher() (*Catcher, error) {
	if pipeReader < 0 {
		var ends [2]int
		if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
			return nil, err
		}
		pipeReader, pipeWriter, ownPID = ends[0], int64(ends[1]), int64(os.Getpid())
	}
	c := &Catcher{reader: pipeReader}
	for c.Pending() > 0 { // left from an earlier catcher
		c.Next(0)
	}
	return c, nil
}

// Catch takes over more signals.
func (c *Catcher) Catch(set Set) {
	ours := swapAction(syscall.SIGSEGV, nil) // for its flags, and its way back from a handler
	ours.handler = handlerAddress
	for number := range (set & Catchable &^ c.caught).Each {
		c.previous[number] = swapAction(number, nil)
		if theirs := c.previous[number].handler; neededByRuntime.Has(number) && theirs > ignoreHandler {
			runtimeHandlers[number] = theirs
		}
		swapAction(number, &ours)
		c.caught |= Of(number)
	}
}

// Release gives the signals back.
func (c *Catcher) Release() {
	for number := range c.caught.Each {
		swapAction(number, &c.previous[number])
	}
	c.caught = 0
}

// Pending returns how many times Next would return at once.
func (c *Catcher) Pending() int {
	bytes, _ := unix.IoctlGetUint32(c.reader, unix.TIOCINQ)
	return int(bytes) / int(unsafe.Sizeof(Info{}))
}

// Next waits for a signal. It returns nil for an Interrupt, for a signal that this process caused
// itself, or once the limit has passed, unless that is negative.
func (c *Catcher) Next(limit time.Duration) *Info {
	unix.Poll([]unix.PollFd{{Fd: int32(c.reader), Events: unix.POLLIN}}, milliseconds(limit))
	info := new(Info)
	unix.Read(c.reader, info.bytes())
	if info.number == 0 || !info.FromKernel() && int64(info.Sender) == ownPID {
		return nil
	}
	return info
}

// Interrupt makes a call of Next return. It may be called from any goroutine.
func (c *Catcher) Interrupt() { unix.Write(int(pipeWriter), new(Info).bytes()) }

func (i *Info) bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(i)), unsafe.Sizeof(*i)) }
