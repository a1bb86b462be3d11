package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
	"unsafe"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

type recordFlags struct {
	path    string
	force   bool
	stacks  string
	maxSize uint64
	options capture.Options
	reports bool // a report follows, with the warnings in it
}

func recordCommand() *cobra.Command {
	var flags recordFlags
	command := &cobra.Command{
		Use:     "record [flags] -- PROGRAM [ARGUMENT...]",
		Short:   "Record a program's heap calls",
		Example: "  heaptape record -o server.tape.zst --delay 10m --duration 30s -- ./server",
		RunE: func(_ *cobra.Command, arguments []string) error {
			return flags.record(arguments, func(path string) { suggest("heaptape", "report", path) })
		},
	}
	flags.add(command)
	return command
}

func (f *recordFlags) add(command *cobra.Command) {
	command.Args = func(_ *cobra.Command, arguments []string) error {
		if len(arguments) == 0 {
			return errors.New("no program to record")
		}
		return nil
	}
	flags := command.Flags()
	flags.SetInterspersed(false)
	flags.StringVarP(&f.path, "output", "o", "", "the trace `file` (default: PROGRAM.DATE-TIME"+traceSuffix+")")
	flags.BoolVar(&f.force, "force", false, "overwrite an existing trace")
	f.stacks = "on"
	addChoice(command, &f.stacks, "stacks", "on: whole stacks, and a free's caller; all: a free's whole stack too", "on", "all", "off")
	flags.IntVar(&f.options.MaxDepth, "max-depth", 256, "the innermost frames to keep of a stack, up to 1024")
	flags.Var(timeFlag(&f.options.Delay), "delay", "start recording after this long")
	flags.Var(timeFlag(&f.options.Duration), "duration", "finish the trace this long after recording starts; the program runs on")
	flags.BoolVar(&f.options.Paused, "paused", false, "start with recording off, until 'heaptape resume'")
	flags.Var(sizeFlag(&f.maxSize), "max-size", "finish the trace at this size; the program runs on")
}

// record runs the program, calls then once there is a trace, and ends as the program did.
func (f *recordFlags) record(arguments []string, then func(path string)) error {
	if f.options.MaxDepth < 1 || f.options.MaxDepth > 1024 {
		return fmt.Errorf("--max-depth must be from 1 to 1024, not %d", f.options.MaxDepth)
	} else if f.path == "-" {
		return errors.New("the trace cannot go to standard output, which is the program's; give -o a file")
	} else if f.options.Paused && f.options.Delay > 0 {
		return errors.New("--paused waits for `heaptape resume` and --delay for a time; give one of them")
	}
	executable, err := exec.LookPath(arguments[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return cannotRun(arguments[0], err)
	}
	file, err := f.create(arguments[0])
	if err != nil {
		return err
	}
	f.options.Stacks = map[string]capture.Stacks{"all": capture.StacksOnAll, "off": capture.StacksOff}[f.stacks]
	f.options.MaxSize, f.options.Supervise = int64(f.maxSize), true
	f.options.Notify = func(message string) { say("%s", message) }
	program := &exec.Cmd{Path: executable, Args: arguments, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	recording, err := capture.Start(program, file, f.options)
	if err != nil {
		if info, _ := file.Stat(); info != nil && info.Mode().IsRegular() {
			os.Remove(file.Name())
		}
		if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == executable {
			return cannotRun(arguments[0], err)
		}
		return err
	}
	if f.options.Paused {
		suggest("heaptape", "resume", file.Name())
	}

	summary, err := recording.Finish()
	if err = errors.Join(err, file.Close()); err != nil {
		say("%v", err)
	} else {
		say("recorded %s from %s in %s (%s)", units.Plural(summary.Calls, "call"), units.Plural(summary.Processes, "process"),
			file.Name(), units.Bytes(uint64(summary.Bytes)))
	}
	if !f.reports {
		warn(summary.Warnings)
	}
	if info, err := os.Stat(file.Name()); err == nil && info.Mode().IsRegular() { // a pipe cannot be read back
		then(file.Name())
	}
	return endAs(recording.Wait())
}

func (f *recordFlags) create(program string) (*os.File, error) {
	if f.path != "" {
		return createTrace(f.path, f.force)
	}
	for name := filepath.Base(program) + time.Now().Format(".20060102-150405"); ; {
		if file, err := createTrace(unusedName(name, traceSuffix), false); !errors.As(err, new(existsError)) {
			return file, err
		}
	}
}

// cannotRun uses the statuses that a shell would.
func cannotRun(program string, err error) error {
	if lookup, ok := errors.AsType[*exec.Error](err); ok {
		err = lookup.Err
	}
	code := 126
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		code = 127
	}
	return status{code, fmt.Errorf("cannot run %s: %w", program, cause(err))}
}

// endAs returns the program's exit status, or dies of the signal that killed it.
func endAs(ending syscall.WaitStatus) error {
	if !ending.Signaled() {
		return status{code: ending.ExitStatus()}
	}
	unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // the core dump worth having is the program's
	var defaultAction [4]uint64                  // os/signal cannot restore this; the runtime would print its stacks
	unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(ending.Signal()), uintptr(unsafe.Pointer(&defaultAction)), 0, 8, 0, 0)
	unix.Kill(os.Getpid(), ending.Signal())
	time.Sleep(100 * time.Millisecond)
	return status{code: 128 + int(ending.Signal())} // the first process of a container survives its own signals
}
