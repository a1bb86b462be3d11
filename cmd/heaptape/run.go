package main

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

func runCommand() *cobra.Command {
	flags := recordFlags{reports: true}
	command := &cobra.Command{
		Use:   "run [flags] -- PROGRAM [ARGUMENT...]",
		Short: "Record a program, replay it through smalloc, print a report and write a pprof profile",
		Long: "Record a program, replay it through smalloc with timing, and print a report on standard error.\n" +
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
	p := render.Report(r)
	if r.Summary.Allocs+r.Summary.Reallocs > 0 && r.Summary.SampleIntervalBytes == 0 {
		if timed, err := replay.Run(file, replay.Options{Process: fmt.Sprint(r.Processes[0].ID)}); err != nil {
			p.Heading("Timed replay")
			p.Say("Skipped: %v.", err)
		} else {
			timed.Warnings = slices.DeleteFunc(timed.Warnings, func(w string) bool { return slices.Contains(r.Warnings, w) })
			p.Blocks = append(p.Blocks, render.Replay(timed).Blocks...)
		}
	}
	os.Stderr.WriteString("\n")
	p.WriteText(os.Stderr)
	os.Stderr.WriteString("\n")

	profile := profileName(path)
	if err := writeUnnamed(profile, func(w io.Writer) error { return r.WriteProfile(w, "") }); err != nil {
		return err
	}
	say("wrote the profile %s", profile)
	suggest("go", "tool", "pprof", "-top", profile)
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
