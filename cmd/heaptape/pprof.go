package main

import (
	"io"
	"path/filepath"

	"github.com/spf13/cobra"
)

func pprofCommand() *cobra.Command {
	var (
		flags reportFlags
		path  string
	)
	command := &cobra.Command{
		Use:   "pprof TRACE",
		Short: "Write a pprof profile",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			r, err := flags.build(arguments[0])
			if err != nil {
				return err
			}
			for _, warning := range r.Warnings {
				say("warning: %s", warning)
			}
			if path == "" {
				path = unusedName(filepath.Base(stem(arguments[0])), ".pb.gz")
			}
			if err := writeResult(path, func(w io.Writer) error { return r.WriteProfile(w, "") }); err != nil || path == "-" {
				return err
			}
			say("wrote the profile %s", path)
			suggest("go", "tool", "pprof", "-top", path)
			return nil
		},
	}
	flags.add(command)
	command.Flags().StringVarP(&path, "output", "o", "", "the profile `file`, or - (default: the trace's name with .pb.gz)")
	return command
}
