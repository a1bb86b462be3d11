package main

import (
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/internal/atstart"
	"github.com/heaptape/heaptape/internal/shell"
	"github.com/heaptape/heaptape/internal/signals"
	"github.com/spf13/cobra"
)

// With --keep-pid there are three processes:
//
//  1. The one that was started. It sends a job, reads the reply, and execs the program.
//  2. `heaptape recorder detach`, which starts the third and ends. That leaves the program with no
//     child that it does not know of.
//  3. `heaptape recorder`, in a session of its own. It reads the job on its standard input, replies
//     on its standard output, and has the trace and the listener, or /dev/null for either, as the next two descriptors.

const traceDescriptor, listenerDescriptor = 3, 4

type recorderJob struct {
	PID         int
	Executable  string
	Trace, Stem string
	Listens     bool
	Options     capture.Options
}

type recorderReply struct {
	Environment []string // for the program
	Error       string
}

// recordInPlace returns only if the program could not be started.
func (f *recordFlags) recordInPlace(arguments []string) error {
	if os.Getpid() == 1 {
		return errors.New("--keep-pid cannot work as a container's first process, whose end kills the recorder; leave the flag out")
	}
	executable, d, err := f.prepare(arguments[0])
	if err != nil {
		return err
	}
	defer d.discard()
	null, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	job, files := recorderJob{PID: os.Getpid(), Executable: executable, Stem: d.stem, Listens: d.listener != nil, Options: f.options}, []*os.File{null, null}
	if d.file != nil {
		job.Trace, files[0] = d.file.Name(), d.file
	}
	if job.Listens {
		files[1], _ = d.listener.File()
	}
	environment, err := startRecorder(job, files)
	if err != nil {
		return err
	}
	if f.options.Paused {
		suggest("heaptape", "resume", d.target())
	}
	for descriptor, closed := range atstart.Inherited.Closed {
		if closed {
			syscall.CloseOnExec(descriptor)
		}
	}
	signals.ForExec(func() {
		err = syscall.Exec(executable, arguments, environment)
		if err == syscall.ENOEXEC && shell.IsScript(executable) {
			words := shell.Running(executable, arguments)
			err = syscall.Exec(words[0], words, environment)
		}
	})
	return cannotRun(arguments[0], err)
}

func startRecorder(job recorderJob, files []*os.File) (environment []string, err error) {
	theirJobs, jobs, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer jobs.Close()
	replies, theirReplies, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer replies.Close()
	detacher := recorderProcess(theirJobs, theirReplies, files, "detach")
	err = errors.Join(detacher.Run(), theirJobs.Close(), theirReplies.Close())

	var reply recorderReply
	if err == nil {
		err = errors.Join(gob.NewEncoder(jobs).Encode(job), gob.NewDecoder(replies).Decode(&reply))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot start the recorder: %w", err)
	} else if reply.Error != "" {
		return nil, errors.New(reply.Error)
	}
	return reply.Environment, nil
}

func recorderProcess(jobs, replies *os.File, files []*os.File, arguments ...string) *exec.Cmd {
	self, _ := os.Executable()
	return &exec.Cmd{Path: self, Args: append([]string{os.Args[0], "recorder"}, arguments...),
		Stdin: jobs, Stdout: replies, Stderr: os.Stderr, ExtraFiles: files, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
}

func recorderCommand() *cobra.Command {
	return &cobra.Command{
		Use: "recorder [detach]", Short: "The background half of `record --keep-pid`", Hidden: true, Args: cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			if len(arguments) > 0 {
				return recorderProcess(os.Stdin, os.Stdout, []*os.File{os.NewFile(traceDescriptor, "trace"), os.NewFile(listenerDescriptor, "listener")}).Start()
			}
			return runRecorder()
		},
	}
}

func runRecorder() error {
	// A service manager signals all of a service's processes. This one ends when the others have.
	signal.Notify(make(chan os.Signal, 1))
	var job recorderJob
	if err := gob.NewDecoder(os.Stdin).Decode(&job); err != nil {
		return fmt.Errorf("this command is for `heaptape record --keep-pid` to run: %w", err)
	}
	syscall.CloseOnExec(traceDescriptor)
	d, program := &destination{stem: job.Stem}, &exec.Cmd{Path: job.Executable}
	if job.Trace != "" {
		d.file = os.NewFile(traceDescriptor, job.Trace)
	}
	if job.Listens {
		inherited := os.NewFile(listenerDescriptor, "listener")
		listener, err := net.FileListener(inherited)
		if err != nil {
			return err
		}
		inherited.Close()
		d.listener = listener.(*net.TCPListener)
	}
	out := d.start(&job.Options)
	job.Options.Notify = tell
	recording, err := capture.Expect(job.PID, program, out, job.Options)
	reply := recorderReply{Environment: program.Env}
	if err != nil {
		reply.Error = err.Error()
	}
	if sendErr := gob.NewEncoder(os.Stdout).Encode(reply); err != nil || sendErr != nil {
		return sendErr
	}
	releaseDescriptors()
	_, warnings, _ := d.finish(recording.Finish)
	warn(warnings)
	if job.Trace != "" {
		suggest("heaptape", "report", job.Trace)
	}
	return nil
}
