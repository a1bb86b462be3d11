package main

import (
	"bytes"
	"io"
	"path/filepath"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/pprofweb"
	"github.com/spf13/cobra"
)

func pprofCommand() *cobra.Command {
	var (
		flags         reportFlags
		path, address string
		force         bool
	)
	command := &cobra.Command{
		Use:   "pprof TRACE",
		Short: "Write a pprof profile, or serve pprof's web interface on it",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			r, err := flags.build(arguments[0])
			if err != nil {
				return err
			}
			warn(r.Warnings)
			shownFirst := "peak_space"
			if flags.at != 0 {
				shownFirst = "inuse_space"
			}
			write := func(w io.Writer) error { return r.WriteProfile(w, shownFirst) }
			if address != "" {
				var profile bytes.Buffer
				if err := write(&profile); err != nil {
					return err
				}
				return pprofweb.Serve(address, profile.Bytes(), func(message string) { say("%s", message) })
			}
			if path == "" {
				path = unusedName(filepath.Base(stem(arguments[0])), ".pb.gz")
				err = writeUnnamed(path, write)
			} else {
				err = writeResult(path, force, write)
			}
			if err != nil || path == "-" {
				return err
			}
			say("wrote the profile %s", path)
			suggest("go", "tool", "pprof", "-top", path)
			return nil
		},
	}
	flags.add(command)
	command.Flags().StringVarP(&path, "output", "o", "", "the profile `file`, or - (default: the trace's name with .pb.gz)")
	command.Flags().StringVar(&address, "http", "", "serve pprof's web interface at this `address` instead; a bare :PORT is on loopback")
	command.Flags().BoolVar(&flags.options.KeepPlumbing, "keep-plumbing", false, "keep the frames between each call site and malloc")
	addForce(command, &path, &force)
	command.MarkFlagsMutuallyExclusive("http", "output")
	flags.addAt(command)
	return command
}
