package main

import (
	"io"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/spf13/cobra"
)

func convertCommand() *cobra.Command {
	var (
		path  string
		force bool
	)
	command := &cobra.Command{
		Use:   "convert TRACE -o FILE",
		Short: "Write any trace that heaptape reads in its own format",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			err := withReader(arguments[0], func(reader *trace.Reader) error {
				return writeTrace(arguments[0], path, force, func(w io.Writer) error { return trace.Convert(w, reader) })
			})
			if err == nil {
				suggest("heaptape", "report", path)
			}
			return err
		},
	}
	command.Flags().StringVarP(&path, "output", "o", "", "the `file` to write, or -")
	command.Flags().BoolVar(&force, "force", false, "overwrite an existing file")
	command.MarkFlagRequired("output")
	return command
}
