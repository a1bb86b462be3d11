package launch

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/signals"
	"golang.org/x/sys/unix"
)

// A supervisor makes this process stand in for the program. Whoever started it can signal it, and
// see it stop, as if it were the program.
type supervisor struct {
	*Program
	observer Observer
	catcher  *signals.Catcher
	witness  *witness

	early      int          // signals that came before the program existed, and so missed it
	passedStop bool         // since the last SIGCONT
	stoppedBy  atomic.Int32 // the signal that has just stopped the program
	leaving    atomic.Bool
}

// Supervise is like [Start], but passes signals on, and adopts the program's orphans. It is over
// when the last of them has ended. It reaps every child of this process.
func Supervise(command *exec.Cmd, shim *Shim, observer Observer) (*Program, error) {
	catcher, err := signals.NewCatcher()
	if err != nil {
		return nil, err
	}
	unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	s := &supervisor{observer: observer, catcher: catcher, witness: startWitness(shim)}
	catcher.Catch(signals.All &^ signals.Ignored)
	signals.ForChild(func() { err = start(command) })
	s.early = catcher.Pending()
	catcher.Catch(signals.All) // the program may have a use for one that it starts with ignored
	if err != nil {
		s.witness.dismiss()
		catcher.Release()
		return nil, err
	}
	s.Program = newProgram(command.Process.Pid)
	command.Process.Release()

	// Signals are ours until both the trace and the program are done with.
	release := sync.OnceFunc(func() {
		s.leaving.Store(true)
		catcher.Interrupt()
		catcher.Release()
	})
	s.finished = func() {
		if s.HasEnded() {
			release()
		} else {
			go func() { s.Wait(); release() }()
		}
	}
	go signals.WithMask(0, s.relay) // a signal that was blocked at our start needs a thread to come to
	go s.reap()
	return s.Program, nil
}

func (s *supervisor) reap() {
	for {
		pid, status, err := wait(-1, syscall.WUNTRACED)
		switch {
		case err != nil:
			s.observer.Over(false)
			return
		case status.Stopped() && pid == s.PID:
			s.stoppedBy.Store(int32(status.StopSignal()))
			s.catcher.Interrupt()
		case status.Stopped():
		case pid == s.PID && !s.HasEnded():
			s.observer.Ended(pid, status)
			s.status = status
			close(s.ended)
			s.witness.dismiss()
			defer time.AfterFunc(time.Second, s.mentionOrphans).Stop()
		default:
			s.witness.noteEnd(pid)
			s.observer.Ended(pid, status)
		}
	}
}

func (s *supervisor) mentionOrphans() {
	s.observer.Tell(fmt.Sprintf("the program has ended, and left processes running (%s); recording them until they end, or Ctrl-C",
		strings.Trim(fmt.Sprint(children()), "[]")))
}

func children() (pids []int) {
	if procfs.Self() != os.Getpid() { // /proc's pids would name other processes here
		return nil
	}
	for _, pid := range procfs.All() {
		if procfs.Parent(pid) == os.Getpid() {
			pids = append(pids, pid)
		}
	}
	return pids
}

// relay passes signals on, and stops this process for as long as the program is stopped.
func (s *supervisor) relay() {
	var (
		stopSignal syscall.Signal // while the program may still be stopped
		nextStop   time.Time
		lastSignal time.Time // zero once the witness has been cleared
	)
	for !s.leaving.Load() {
		limit := time.Duration(-1)
		if stopSignal != 0 || !lastSignal.IsZero() {
			limit = settle
		}
		early := s.early > 0
		s.early--
		if info := s.catcher.Next(limit); info != nil {
			s.pass(info, early)
			lastSignal = time.Now()
		}
		if s.catcher.Pending() > 0 {
			continue
		}
		if !lastSignal.IsZero() && time.Since(lastSignal) >= settle {
			s.witness.clear()
			lastSignal = time.Time{}
		}
		if number := s.stoppedBy.Swap(0); number != 0 {
			stopSignal, nextStop = syscall.Signal(number), time.Time{}
		}
		if stopSignal != 0 && !s.isStopped() {
			stopSignal = 0
		}
		if stopSignal != 0 && time.Now().After(nextStop) {
			s.witness.whileWatching(s.PID, func() { signals.Raise(stopSignal) })
			// If the witness woke us, other processes of the program's need the recorder for a while.
			nextStop = time.Now().Add(time.Second)
		}
	}
}

// settle is long enough for a signal that is sent to each process in turn to have reached them all.
const settle = 100 * time.Millisecond

func (s *supervisor) isStopped() bool { return !s.HasEnded() && procfs.State(s.PID) == "T" }

var (
	stopSignals = signals.Of(syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU)
	// A terminal sends these to its whole foreground group.
	terminalSignals = stopSignals | signals.Of(syscall.SIGINT, syscall.SIGQUIT, syscall.SIGWINCH)
)

func (s *supervisor) pass(info *signals.Info, early bool) {
	number := info.Signal()
	switch {
	case s.witness.sent(info):
	case s.HasEnded():
		s.passToOrphans(info)
	case number == syscall.SIGCONT:
		// A stop that we passed on late may have undone a SIGCONT that the whole group got.
		if !s.reachedProgram(info) || s.passedStop && s.isStopped() {
			info.SendTo(s.PID)
		}
		s.passedStop = false
	case early || !s.reachedProgram(info):
		info.SendTo(s.PID)
		s.passedStop = s.passedStop || stopSignals.Has(number)
	}
}

// reachedProgram says whether a signal went to our whole process group, with the program in it.
func (s *supervisor) reachedProgram(info *signals.Info) bool {
	toGroup := s.witness.alsoGot(info) || info.FromKernel() && terminalSignals.Has(info.Signal())
	group, _ := unix.Getpgid(s.PID)
	return toGroup && group == unix.Getpgrp()
}

// passToOrphans treats the daemons that the program has left as the program. They have let go of
// the terminal, so its signals are for us alone.
func (s *supervisor) passToOrphans(info *signals.Info) {
	switch number := info.Signal(); {
	case stopSignals.Has(number):
		signals.Raise(number)
	case number == syscall.SIGINT || info.FromKernel() && (number == syscall.SIGQUIT || number == syscall.SIGHUP):
		s.observer.Over(true)
	case !info.FromKernel() && number != syscall.SIGCONT:
		for _, pid := range children() {
			info.SendTo(pid)
		}
	}
}
