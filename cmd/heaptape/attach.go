package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/spf13/cobra"
)

func attachCommand() *cobra.Command {
	var flags recordFlags
	command := &cobra.Command{
		Use:   "attach [flags] PID",
		Short: "Record a process that is already running",
		Long: "Record a running process, and those that it forks, until --duration is up, Ctrl-C or SIGTERM.\n" +
			"The process runs on as it was. Blocks from before are not in the trace.",
		Example: "  heaptape attach --duration 30s 4242",
		Args: func(_ *cobra.Command, arguments []string) error {
			if len(arguments) != 1 {
				return errors.New("give the PID of one process")
			}
			return nil
		},
		RunE: func(_ *cobra.Command, arguments []string) error {
			pid, err := strconv.Atoi(arguments[0])
			if err != nil || pid <= 0 {
				return fmt.Errorf("%q is no pid; `pgrep NAME` finds one", arguments[0])
			}
			return flags.attach(pid)
		},
	}
	flags.addOptions(command)
	return command
}

func (f *recordFlags) attach(pid int) error {
	if err := f.check(); err != nil {
		return err
	}
	name, _ := os.ReadFile(procfs.Path(pid, "comm"))
	noteInput(os.Stat(procfs.Path(pid, "exe")))
	d, err := f.open(fmt.Sprintf("%s-%d", strings.Map(fileNameRune, strings.TrimSpace(string(name))), pid))
	if err != nil {
		return err
	}
	// Caught from before the first change, so that the process is always left with no hooks.
	stops := make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	outliveBrokenPipes()
	out := d.start(&f.options)
	attachment, err := capture.Attach(pid, out, f.options)
	if err != nil {
		d.discard()
		return err
	}
	go func() {
		<-stops
		attachment.Stop()
	}()
	if f.options.Paused {
		suggest("heaptape", "resume", d.target())
	} else if f.options.Duration == 0 {
		say("recording; press Ctrl-C to stop")
	}
	path, warnings, err := d.finish(attachment.Finish)
	warn(warnings)
	if err != nil {
		return status{code: 2}
	} else if path != "" {
		suggest("heaptape", "report", path)
	}
	return nil
}

// fileNameRune keeps a process's name, which it chooses itself, from choosing a directory.
func fileNameRune(r rune) rune {
	if r == '/' || r <= ' ' || r > '~' {
		return '_'
	}
	return r
}
