package main

import (
	"cmp"
	"io"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/spf13/cobra"
)

func dumpCommand() *cobra.Command {
	var (
		path  string
		force bool
	)
	command := &cobra.Command{
		Use:   "dump TRACE",
		Short: "Print a trace as text, which every command reads back",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			err := withReader(arguments[0], func(reader *trace.Reader) error {
				return writeTrace(cmp.Or(path, "-"), force, func(w io.Writer) error { return trace.WriteText(w, reader) })
			})
			if err == nil {
				suggest("heaptape", "check", arguments[0])
			}
			return err
		},
	}
	command.Flags().StringVarP(&path, "output", "o", "", "write to this `file` instead of standard output")
	command.Flags().BoolVar(&force, "force", false, "overwrite an existing file")
	return command
}

// withReader is for the commands that go through a trace once, and leave its warnings to stderr.
func withReader(path string, use func(*trace.Reader) error) error {
	return withTrace(path, false, func(file io.ReadSeeker) error {
		reader, err := trace.NewReader(file)
		if err != nil {
			return err
		}
		defer reader.Close()
		err = use(reader)
		warn(reader.Warnings())
		return err
	})
}
