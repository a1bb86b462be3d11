package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

func tuneCommand() *cobra.Command {
	var (
		flags   reportFlags
		options report.TuneOptions
		ladders []string
		runs    int
		all     bool
		out     output
	)
	command := &cobra.Command{
		Use:   "tune TRACE...",
		Short: "Sweep smalloc's grower rule over some traces, and recommend a policy",
		Long: "Sweep the threshold and the target of smalloc's grower rule over some traces, and recommend a policy.\n" +
			"--grower-threshold and --grower-target say what is in use today.",
		Args: traces(0),
		RunE: func(_ *cobra.Command, paths []string) (err error) {
			if runs < 0 || runs == 1 {
				return errors.New("--runs must be 0, or at least 2 to tell a difference from noise")
			}
			for _, text := range ladders {
				targets, err := parseTargets(text)
				if err != nil {
					return fmt.Errorf("--ladder: %w", err)
				}
				options.Ladders = append(options.Ladders, targets)
			}
			options.Options, err = flags.resolve()
			if err != nil {
				return err
			}
			tuning, busiest, err := tune(paths, options, runs)
			if err != nil {
				return err
			}
			if err := out.write(tuning, render.Tuning(tuning, all)); err != nil {
				return err
			}
			if r := tuning.Recommended; r.TargetBytes == 0 {
				suggest("heaptape", "report", busiest, "--grower-target", "off")
			} else {
				suggest("heaptape", "report", busiest, "--grower-threshold", units.Compact(r.ThresholdBytes), "--grower-target", units.Compact(r.TargetsBytes...))
			}
			return nil
		},
	}
	flags.add(command)
	out.addFlags(command)
	command.Flags().StringArrayVar(&ladders, "ladder", nil, "also try a ladder of `targets`, such as 4KiB,64KiB,4MiB; may be repeated")
	command.Flags().Var(&parsed[float64]{&options.Headroom, "times", "4", parseHeadroom}, "headroom", "how many times the recorded load a policy must survive")
	command.Flags().IntVar(&runs, "runs", 3, "timed runs that confirm a change; 0 for none")
	command.Flags().BoolVar(&all, "all", false, "list every policy")
	return command
}

// parseHeadroom takes 4 or 4x, or a growth such as 50%.
func parseHeadroom(text string) (float64, error) {
	number, isGrowth := strings.CutSuffix(strings.TrimRight(text, "xX×"), "%")
	times, err := strconv.ParseFloat(number, 64)
	if isGrowth {
		times = 1 + times/100
	}
	if err != nil || !(times >= 1 && times <= 1e6) {
		return 0, errors.New("it must be a multiple of the load from 1 to a million, such as 4 or 4x, or a growth such as 50%")
	}
	return times, nil
}

func tune(paths []string, options report.TuneOptions, runs int) (tuning *report.Tuning, busiest string, err error) {
	tuner, err := report.NewTuner(options)
	if err != nil {
		return nil, "", err
	}
	confirm := func(file io.ReadSeeker) error {
		tuning = tuner.Result()
		if runs > 0 {
			tuner.Confirm(tuning, file, runs)
		}
		return nil
	}
	for i, path := range paths {
		name := path // for its warnings
		if len(paths) == 1 {
			name = ""
		}
		err := withTrace(path, true, func(file io.ReadSeeker) error {
			if err := tuner.Add(name, file); err != nil || i < len(paths)-1 || tuner.Busiest() != i {
				return err
			}
			return confirm(file) // while it is open: it may be standard input
		})
		if err != nil {
			return nil, "", err
		}
	}
	busiest = paths[tuner.Busiest()]
	if tuning == nil {
		err = withTrace(busiest, true, confirm)
	}
	return tuning, busiest, err
}
