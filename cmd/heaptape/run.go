package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

func runCommand() *cobra.Command {
	flags := recordFlags{reports: true}
	command := &cobra.Command{
		Use:   "run [flags] -- PROGRAM [ARGUMENT...]",
		Short: "Record a program, replay it through smalloc, print the findings and write a pprof profile",
		Long: "Record a program, replay it through smalloc with timing, and print one screen of findings on standard error.\n" +
			"It leaves the trace, X" + traceSuffix + ", and a pprof profile, X.pb.gz.",
		Example: "  heaptape run -- jq length big.json",
		RunE: func(_ *cobra.Command, arguments []string) error {
			return flags.record(arguments, func(path string) {
				if err := withTrace(path, true, func(file io.ReadSeeker) error { return analyse(file, path) }); err != nil {
					say("%v", err)
				}
			})
		},
	}
	flags.add(command)
	return command
}

func analyse(file io.ReadSeeker, path string) error {
	r, err := report.Build(file, report.Options{Process: "largest", Top: 5})
	if err != nil {
		return err
	}
	timing := ""
	if r.Summary.Allocs+r.Summary.Reallocs > 0 && r.Summary.SampleIntervalBytes == 0 {
		timed, err := replay.Run(file, replay.Options{Process: fmt.Sprint(r.Processes[0].ID)})
		if err == nil && timed.Allocators[0].Error != "" {
			err = errors.New(timed.Allocators[0].Error)
		}
		if err != nil {
			r.Warnings = append([]string{fmt.Sprintf("there was no timed replay: %v", err)}, r.Warnings...)
		} else {
			timing = render.Timing(timed)
		}
	}
	render.Brief(r, timing).WriteText(os.Stderr, page.StyleOf(os.Stderr))
	os.Stderr.WriteString("\n")

	profile := profileName(path)
	if err := writeUnnamed(profile, func(w io.Writer) error { return r.WriteProfile(w, "") }); err != nil {
		return err
	}
	say("wrote the profile %s, for `go tool pprof`", profile)
	next := []string{"heaptape", "report", path}
	if len(r.Processes) > 1 {
		next = append(next, "--process", "largest")
	}
	suggest(next...)
	return nil
}

// profileName takes over the name of an earlier run's profile, and of nothing else.
func profileName(tracePath string) string {
	name := stem(tracePath) + ".pb.gz"
	if old, err := os.Lstat(name); err == nil && old.Mode().IsRegular() && checkResult(name, false) == nil {
		return name
	}
	return unusedName(stem(tracePath), ".pb.gz")
}
