// Package launch gets the shim into a program, and follows that program to its end.
package launch

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/shell"
)

// An Observer is told, from other goroutines, what becomes of a program.
type Observer interface {
	// Ended gives the status of the program, or of an orphan that it left.
	Ended(pid int, status syscall.WaitStatus)
	// Over says that there is no more to wait for. With abandoned, some processes still run, and
	// the user would not wait for them.
	Over(abandoned bool)
	// Tell passes on what a user would want to know.
	Tell(message string)
}

// A Shim is what a program needs in order to be recorded.
type Shim struct {
	library string
	memory  *rings.Memory
	held    *os.File // the library, if it is preloaded by way of our descriptor
}

// NewShim takes the path of the built library.
func NewShim(library string, memory *rings.Memory) (*Shim, error) {
	if !strings.ContainsAny(library, " :$") {
		return &Shim{library: library, memory: memory}, nil
	}
	held, err := os.Open(library) // LD_PRELOAD has no way to quote those
	if err != nil {
		return nil, err
	}
	return &Shim{procfs.PathTo(held), memory, held}, nil
}

// Close releases the shim when no more programs will be started with it.
func (s *Shim) Close() { s.held.Close() }

// AddTo sets a command's environment so that it loads the shim, unless that would harm it. A static
// program gets the variables all the same, for the sake of the programs that it starts.
func (s *Shim) AddTo(command *exec.Cmd) {
	if isForeign(Executable(command)) {
		command.Env = command.Environ()
		return
	}
	// Ahead of the user's own preloads, so that the shim sees the calls into them.
	preloads := []string{s.library}
	var environment []string
	for _, entry := range command.Environ() {
		switch name, value, _ := strings.Cut(entry, "="); name {
		case "LD_PRELOAD":
			others := strings.FieldsFunc(value, func(c rune) bool { return c == ' ' || c == ':' })
			preloads = append(preloads, slices.DeleteFunc(others, isShim)...)
		case rings.Variable:
		default:
			environment = append(environment, entry)
		}
	}
	command.Env = append(environment, "LD_PRELOAD="+strings.Join(preloads, ":"), rings.Variable+"="+s.memory.Address())
}

// isShim recognises that of an outer recording, which would record each call a second time.
func isShim(path string) bool { return strings.HasPrefix(filepath.Base(path), "libheaptape-") }

// A Program is the process that is being recorded.
type Program struct {
	PID int

	status   syscall.WaitStatus
	ended    chan struct{} // closed when status is set
	finished func()
}

func newProgram(pid int) *Program {
	return &Program{PID: pid, ended: make(chan struct{}), finished: func() {}}
}

// Wait waits for the program to end, and returns how it did.
func (p *Program) Wait() syscall.WaitStatus {
	<-p.ended
	return p.status
}

// HasEnded says whether Wait would return at once.
func (p *Program) HasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// TraceFinished says that a signal can no longer do the trace any harm.
func (p *Program) TraceFinished() { p.finished() }

// Start starts a command. The observer hears that it is over as soon as that one process ends.
func Start(command *exec.Cmd, observer Observer) (*Program, error) {
	if err := start(command); err != nil {
		return nil, err
	}
	p := newProgram(command.Process.Pid)
	go func() {
		_, status, err := wait(p.PID, 0)
		for err == nil && status.Stopped() { // for a scan, which traces it
			_, status, err = wait(p.PID, 0)
		}
		if err == nil {
			p.status = status
			observer.Ended(p.PID, status)
		}
		command.Process.Release()
		close(p.ended)
		observer.Over(false)
	}()
	return p, nil
}

// start is like the command's Start, but gives a script with no #! line to the shell.
func start(command *exec.Cmd) error {
	err := command.Start()
	if !errors.Is(err, syscall.ENOEXEC) || !shell.IsScript(Executable(command)) {
		return err
	}
	words := shell.Running(command.Path, command.Args)
	*command = exec.Cmd{Path: words[0], Args: words, Env: command.Env, Dir: command.Dir, Stdin: command.Stdin, Stdout: command.Stdout,
		Stderr: command.Stderr, ExtraFiles: command.ExtraFiles, SysProcAttr: command.SysProcAttr}
	return command.Start()
}

// Executable returns the path of a command's program as seen from our own directory.
func Executable(command *exec.Cmd) string {
	if command.Dir == "" || filepath.IsAbs(command.Path) {
		return command.Path
	}
	return filepath.Join(command.Dir, command.Path)
}

func wait(which, options int) (pid int, status syscall.WaitStatus, err error) {
	for err = syscall.EINTR; err == syscall.EINTR; {
		pid, err = syscall.Wait4(which, &status, options, nil)
	}
	return pid, status, err
}
