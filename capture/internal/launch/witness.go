package launch

import (
	"encoding/binary"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/internal/signals"
)

// A witness is a small process beside us in our process group; capture/shim/witness.c is its code.
// It does two things that we cannot do ourselves:
//
//   - Nothing in a signal says whether it went to a whole group, in which case the program has it
//     already. But then the witness has it too.
//   - We stop when the program does, so that a shell sees the job stop. If the program alone is then
//     continued, or its other processes need the recorder, the witness continues us.
//
// If it cannot be started, or does not answer, signals are passed on regardless.
type witness struct {
	pid               int
	requests, answers *os.File

	mutex sync.Mutex
	gone  bool // its pid may be another process's
}

// The requests, as in witness.c.
const (
	takeSignal = iota
	wakeParent
)

func startWitness(shim *Shim) *witness {
	w := &witness{gone: true}
	theirRequests, requests, err := os.Pipe()
	if err != nil {
		return w
	}
	defer theirRequests.Close()
	w.requests = requests
	answers, theirAnswers, err := os.Pipe()
	if err != nil {
		return w
	}
	defer theirAnswers.Close()
	w.answers = answers
	const closed = ^uintptr(0)
	files := []uintptr{theirRequests.Fd(), theirAnswers.Fd(), closed, shim.memory.File.Fd()}
	signals.WithMask(signals.All, func() {
		w.pid, err = syscall.ForkExec(shim.library, []string{"signal-witness"}, &syscall.ProcAttr{Files: files})
	})
	w.gone = err != nil
	return w
}

func (w *witness) request(what, argument int) error {
	return binary.Write(w.requests, binary.NativeEndian, [2]int32{int32(what), int32(argument)})
}

// take clears a signal that is pending for the witness, and returns its sender, or else -1.
func (w *witness) take(number syscall.Signal) (sender int32) {
	w.answers.SetReadDeadline(time.Now().Add(5 * time.Second))
	if w.request(takeSignal, int(number)) != nil || binary.Read(w.answers, binary.NativeEndian, &sender) != nil {
		w.dismiss() // or a late answer would be taken for the next request's
		return -1
	}
	return sender
}

// alsoGot says whether the witness got the same signal. The kernel signals a group's newest members
// first, so it has by the time that we have.
func (w *witness) alsoGot(info *signals.Info) bool { return w.take(info.Signal()) == info.Sender }

// clear drops signals that reached the witness after we had asked, lest they hide later ones.
func (w *witness) clear() {
	for number := range signals.Catchable.Each {
		for w.take(number) >= 0 {
		}
	}
}

// sent says whether a signal is the witness's own, to continue us.
func (w *witness) sent(info *signals.Info) bool {
	return w.pid != 0 && int(info.Sender) == w.pid && info.Signal() == syscall.SIGCONT
}

// whileWatching runs a function that stops this process, if the witness is there to continue it.
func (w *witness) whileWatching(program int, stop func()) {
	if w.request(wakeParent, program) == nil {
		stop()
		w.take(syscall.SIGKILL) // any request ends the watch, and this signal is never pending
	}
}

// noteEnd takes the pid of any child that has been reaped.
func (w *witness) noteEnd(pid int) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.gone = w.gone || pid == w.pid
}

// dismiss ends the witness, which is then reaped with our other children.
func (w *witness) dismiss() {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if !w.gone {
		syscall.Kill(w.pid, syscall.SIGKILL)
		w.gone = true
	}
	w.requests.Close()
	w.answers.Close()
}
