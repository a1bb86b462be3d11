package main

import (
	"io"

	"github.com/heaptape/heaptape/internal/render"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

// reportFlags are the flags of the commands that build a report.
type reportFlags struct {
	options report.Options
	rules   ruleFlags
}

func (f *reportFlags) add(command *cobra.Command) {
	addPID(command, &f.options.PID)
	f.rules.add(command)
}

func (f *reportFlags) resolve() (options report.Options, err error) {
	options = f.options
	options.PageSize = f.rules.pageSize
	options.Smalloc, err = f.rules.config()
	return options, err
}

func (f *reportFlags) build(path string) (r *report.Report, err error) {
	options, err := f.resolve()
	if err != nil {
		return nil, err
	}
	err = withTrace(path, true, func(file io.ReadSeeker) (err error) {
		r, err = report.Build(file, options)
		return err
	})
	return r, err
}

func reportCommand() *cobra.Command {
	var (
		flags reportFlags
		out   output
	)
	command := &cobra.Command{
		Use:   "report TRACE",
		Short: "Report on call sites, realloc growers, size-class pressure and slab exhaustion",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			r, err := flags.build(arguments[0])
			if err != nil {
				return err
			}
			if err := out.write(r, render.Report(r)); err != nil {
				return err
			}
			suggest("heaptape", "pprof", arguments[0])
			return nil
		},
	}
	flags.add(command)
	out.addFlags(command)
	command.Flags().IntVar(&flags.options.Top, "top", 10, "call sites in each list")
	return command
}
