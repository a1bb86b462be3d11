package main

import (
	"errors"
	"io"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/replay"
	"github.com/spf13/cobra"
)

func checkCommand() *cobra.Command {
	var (
		options replay.CheckOptions
		out     output
	)
	command := &cobra.Command{
		Use:   "check TRACE",
		Short: "Find double frees, overlapping blocks and other faults in a trace",
		Long:  "Find double frees, overlapping blocks and other faults in every process of a trace.\nA good trace ends with \"ok\"; a fault makes the exit status 1.",
		Args:  traces(1),
		RunE: func(command *cobra.Command, arguments []string) error {
			if command.Flags().Changed("size") && options.BlockSize == 0 {
				return errors.New("--size must be above zero")
			}
			var verdict *replay.Verdict
			err := withTrace(arguments[0], false, func(file io.ReadSeeker) (err error) {
				verdict, err = replay.Check(file, options)
				return err
			})
			if err != nil {
				return err
			}
			// The suggestion goes first, so that the verdict is the last thing on the screen.
			if verdict.OK {
				suggest("heaptape", "report", arguments[0])
			} else {
				suggest("heaptape", "dump", arguments[0])
			}
			if err := out.write(verdict, render.Check(verdict)); err != nil || verdict.OK {
				return err
			}
			return errFinding
		},
	}
	command.Flags().Var(sizeFlag(&options.BlockSize), "size", "the size of an a/f trace's blocks (default 64)")
	command.Flags().Var(powerOfTwoFlag(&options.PageSize), "page", "the size of an a/f trace's pages (default 4096)")
	addSymbolFlags(command, &options.DebugDirs, &options.Sysroot)
	out.addFlags(command)
	return command
}
