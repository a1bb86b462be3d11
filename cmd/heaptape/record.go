package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/pprofweb"
	"github.com/spf13/cobra"
)

type recordFlags struct {
	path    string
	force   bool
	stacks  string
	maxSize uint64
	address string
	noTrace bool
	options capture.Options
	reports bool // a report follows, with the warnings in it
}

func recordCommand() *cobra.Command {
	var (
		flags   recordFlags
		keepPID bool
	)
	command := &cobra.Command{
		Use:     "record [flags] -- PROGRAM [ARGUMENT...]",
		Short:   "Record a program's heap calls",
		Example: "  heaptape record -o server.tape.zst --delay 10m --duration 30s -- ./server",
		RunE: func(_ *cobra.Command, arguments []string) error {
			if keepPID {
				return flags.recordInPlace(arguments)
			}
			return flags.record(arguments, func(path string) { suggest("heaptape", "report", path) })
		},
	}
	flags.add(command)
	command.Flags().BoolVar(&keepPID, "keep-pid", false, "become the program, and record it from a process in the background; for services")
	return command
}

func (f *recordFlags) add(command *cobra.Command) {
	command.Args = func(_ *cobra.Command, arguments []string) error {
		if len(arguments) == 0 {
			return errors.New("no program to record")
		}
		return nil
	}
	command.Flags().SetInterspersed(false)
	f.addOptions(command)
}

func (f *recordFlags) addOptions(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVarP(&f.path, "output", "o", "", "the trace `file`, or a directory for it (default: PROGRAM.DATE-TIME"+traceSuffix+")")
	flags.BoolVar(&f.force, "force", false, "overwrite an existing trace")
	f.stacks = "on"
	addChoice(command, &f.stacks, "stacks", "on: whole stacks, and a free's caller; all: a free's whole stack too", "on", "all", "off")
	flags.IntVar(&f.options.MaxDepth, "max-depth", 256, "the innermost frames to keep of a stack, up to 1024")
	flags.Var(timeFlag(&f.options.Delay), "delay", "start recording after this long")
	flags.Var(timeFlag(&f.options.Duration), "duration", "finish the trace this long after recording starts; the program runs on")
	flags.BoolVar(&f.options.Paused, "paused", false, "start with recording off, until 'heaptape resume'")
	flags.Var(sizeFlag(&f.options.Sample), "sample", "record only about one allocation in this many bytes, such as 512KiB")
	flags.StringVar(&f.address, "http", "", "serve the live heap for pprof at this `address`; a bare :PORT is on loopback")
	flags.BoolVar(&f.noTrace, "no-trace", false, "with --http, write no file")
	flags.BoolVar(&f.options.FindLeaks, "find-leaks", false, "look for blocks that the program cannot reach, when the recording ends or, except under attach, when it exits")
	flags.BoolVar(&f.options.TrustSeccomp, "trust-seccomp", false, "attach or scan although the process's seccomp filter cannot be read, or might kill it")
	flags.BoolVar(&f.options.NoPatch, "no-patch", false, "leave an allocator that is linked into the program alone, and unrecorded")
	flags.Var(sizeFlag(&f.maxSize), "max-size", "finish the trace at this size; the program runs on")
}

// check completes the options.
func (f *recordFlags) check() error {
	if f.options.MaxDepth < 1 || f.options.MaxDepth > 1024 {
		return fmt.Errorf("--max-depth must be from 1 to 1024, not %d", f.options.MaxDepth)
	} else if f.path == "-" {
		return errors.New("the trace cannot go to standard output, which is the program's; give -o a file")
	} else if f.options.Paused && f.options.Delay > 0 {
		return errors.New("--paused waits for `heaptape resume` and --delay for a time; give one of them")
	} else if f.noTrace && (f.address == "" || f.path != "" || f.maxSize != 0 || f.options.FindLeaks || f.reports) {
		return errors.New("--no-trace needs --http, and does not go with -o, --max-size, --find-leaks or `run`")
	}
	f.options.Stacks = map[string]capture.Stacks{"all": capture.StacksOnAll, "off": capture.StacksOff}[f.stacks]
	f.options.MaxSize = int64(f.maxSize)
	f.options.Notify = tell
	return nil
}

// prepare checks the flags, finds the program and creates the trace.
func (f *recordFlags) prepare(name string) (executable string, d *destination, err error) {
	if err := f.check(); err != nil {
		return "", nil, err
	}
	executable, err = exec.LookPath(name)
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return "", nil, cannotRun(name, err)
	}
	noteInput(os.Stat(executable))
	d, err = f.open(name)
	return executable, d, err
}

func tell(message string) { say("%s", message) }

// record runs the program, calls then once there is a trace, and ends as the program did.
func (f *recordFlags) record(arguments []string, then func(path string)) error {
	executable, d, err := f.prepare(arguments[0])
	if err != nil {
		return err
	}
	outliveBrokenPipes()
	f.options.Supervise = true
	program := &exec.Cmd{Path: executable, Args: arguments, Stdin: asInherited(os.Stdin), Stdout: asInherited(os.Stdout), Stderr: asInherited(os.Stderr)}
	out := d.start(&f.options)
	recording, err := capture.Start(program, out, f.options)
	if err != nil {
		d.discard()
		if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == executable {
			return cannotRun(arguments[0], err)
		}
		return err
	}
	releaseDescriptors()
	if f.options.Paused {
		suggest("heaptape", "resume", d.target())
	}
	path, warnings, _ := d.finish(recording.Finish)
	if !f.reports {
		warn(warnings)
	}
	if path != "" {
		then(path)
	}
	return endAs(recording.Wait())
}

// open makes the places that the recording goes to.
func (f *recordFlags) open(program string) (d *destination, err error) {
	d = &destination{}
	if f.address != "" {
		d.listener, err = pprofweb.Listen(f.address, tell)
	}
	name := filepath.Base(program) + time.Now().Format(".20060102-150405")
	if err == nil && !f.noTrace {
		d.file, err = f.create(name)
	}
	if err != nil {
		d.discard()
		return nil, err
	} else if d.file != nil {
		name = stem(d.file.Name())
	}
	d.stem, err = filepath.Abs(name)
	return d, err
}

func (f *recordFlags) create(name string) (*os.File, error) {
	if info, err := os.Stat(f.path); f.path != "" && (err != nil || !info.IsDir()) {
		return createTrace(f.path, f.force)
	}
	name = filepath.Join(f.path, name)
	for {
		if file, err := createTrace(unusedName(name, traceSuffix), false); !errors.As(err, new(existsError)) {
			return file, err
		}
	}
}

func isRegular(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().IsRegular()
}

// discard removes the trace of a program that never started.
func discard(file *os.File) {
	if path, err := filepath.EvalSymlinks(file.Name()); err == nil && isRegular(file) {
		os.Remove(path)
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
