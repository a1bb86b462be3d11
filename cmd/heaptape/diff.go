package main

import (
	"errors"
	"io"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

func diffCommand() *cobra.Command {
	var (
		flags      reportFlags
		oldPID     uint32
		oldProcess string
		top        int
		out        output
	)
	command := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Show what changed between two recordings",
		Args:  traces(2),
		RunE: func(_ *cobra.Command, paths []string) error {
			if paths[0] == "-" && paths[1] == "-" {
				return errors.New("only one of the traces can be standard input")
			} else if top < 1 {
				return errors.New("--top must be above zero")
			}
			oldFlags := flags
			oldFlags.options.PID = oldPID
			if oldPID != 0 || oldProcess != "" || isNumber(flags.options.Process) { // a name means the same in both
				oldFlags.options.Process = oldProcess
			}
			before, err := oldFlags.build(paths[0])
			if err != nil {
				return err
			}
			after, err := flags.build(paths[1])
			if err != nil {
				return err
			}
			if out.chosenFormat() == "html" {
				err = writeResult(out.path, out.force, func(w io.Writer) error { return render.DifferenceHTML(w, before, after, top) })
			} else {
				difference := report.Diff(before, after)
				err = out.write(difference, render.Difference(difference, top))
			}
			if err != nil {
				return err
			}
			suggest("heaptape", "report", paths[1])
			return nil
		},
	}
	flags.add(command)
	out.addFlags(command, "markdown", "html")
	command.Flags().Uint32Var(&oldPID, "old-pid", 0, "the process to take from OLD; --pid is for NEW")
	command.Flags().StringVar(&oldProcess, "old-process", "", "the same by its `number or name`; a name given to --process is for both")
	command.MarkFlagsMutuallyExclusive("old-pid", "old-process")
	command.Flags().IntVar(&top, "top", 10, "call sites in each list; JSON has all")
	return command
}

func isNumber(text string) bool { return strings.Trim(text, "0123456789") == "" }
