package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/top"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

func topCommand() *cobra.Command {
	options := report.Options{Top: 500}
	command := &cobra.Command{
		Use:   "top TRACE",
		Short: "Watch a recording in progress: its heap, its RSS, and the call sites",
		Long: "Watch a recording in progress, with all its processes summed.\n" +
			"l, g and c sort by live bytes, growth or calls. The arrows choose a site, Enter opens its stacks, and q quits.",
		Args: traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			file, err := os.Open(arguments[0])
			if err != nil {
				return fmt.Errorf("cannot read %s: %w", arguments[0], cause(err))
			}
			defer file.Close()
			if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) {
				return errors.New("top needs a terminal; `heaptape report` reads a trace that is still being written too")
			}
			live, ended := report.NewLive(options), make(chan error, 1)
			go func() { ended <- live.Follow(tail{file}) }()
			if err := top.Run(live, ended); err != nil {
				return fmt.Errorf("%s: %w", arguments[0], err)
			}
			return nil
		},
	}
	addSymbolFlags(command, &options.DebugDirs, &options.Sysroot)
	addSkips(command, &options.Skip, &options.NoSkip)
	return command
}

// A tail waits at the end of its file for as long as a recorder may add to it.
type tail struct{ file *os.File }

func (t tail) Read(to []byte) (int, error) {
	for {
		mayGrow := isBeingWritten(t.file)
		if n, err := t.file.Read(to); err != io.EOF || !mayGrow {
			return n, err
		}
		time.Sleep(100 * time.Millisecond)
	}
}
