package main

import (
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/replay"
	"github.com/spf13/cobra"
)

func replayCommand() *cobra.Command {
	var (
		options = replay.Options{Touch: "pages", Latency: true, Breakdown: true}
		names   []string
		pace    = "fast"
		speed   float64
		rules   ruleFlags
		out     output
	)
	command := &cobra.Command{
		Use:     "replay TRACE",
		Short:   "Replay a trace through real allocators, and time them",
		Example: "  heaptape replay app.tape.zst --allocator smalloc,glibc,jemalloc",
		Args:    traces(1),
		RunE: func(command *cobra.Command, arguments []string) error {
			switch flags := command.Flags(); {
			case options.Runs < 1 || !(speed > 0):
				return errors.New("--runs and --speed must be above zero")
			case flags.Changed("speed") && flags.Changed("pace") && pace == "fast":
				return errors.New("--speed goes with --pace recorded")
			case pace == "recorded" || flags.Changed("speed"):
				options.Speed = speed
				if !flags.Changed("runs") {
					options.Runs = 1
				}
			}
			if options.Verify && !command.Flags().Changed("runs") {
				options.Runs, options.Latency = 1, false
			}
			if options.Sweep {
				if options.Verify {
					return errors.New("--verify checks the allocators that you name, so it does not go with --sweep")
				}
				options.Latency, options.Breakdown = false, false
				if !command.Flags().Changed("runs") {
					options.Runs = min(options.Runs, 3)
				}
				if !command.Flags().Changed("allocator") {
					names = nil
				}
			}
			config, err := rules.config()
			if err != nil {
				return err
			}
			for _, name := range joinSettings(names) {
				options.Allocators = append(options.Allocators, replay.Allocator{Name: strings.TrimSpace(name), Smalloc: config})
			}
			var result *replay.Result
			bar := newProgress("replaying")
			options.Progress = bar.runs
			err = withTrace(arguments[0], true, func(file io.ReadSeeker) (err error) {
				result, err = replay.Run(file, options)
				return err
			})
			bar.finish()
			if err != nil {
				return err
			}
			if err := out.write(result, render.Replay(result)); err != nil {
				return err
			}
			if options.Verify && slices.ContainsFunc(result.Allocators, func(t replay.Timing) bool {
				return t.Verified != nil && !t.Verified.OK || strings.HasPrefix(t.Error, "crashed")
			}) {
				return errFinding
			}
			if !slices.ContainsFunc(result.Allocators, func(t replay.Timing) bool { return t.Error == "" }) {
				return errors.New("no allocator could be replayed: " + result.Allocators[0].Error)
			}
			if slices.ContainsFunc(result.Allocators, func(t replay.Timing) bool { return strings.HasPrefix(t.Name, "smalloc") }) {
				suggest("heaptape", "tune", arguments[0])
			} else if !options.Sweep {
				suggest("heaptape", "replay", arguments[0], "--sweep")
			}
			return nil
		},
	}
	flags := command.Flags()
	flags.StringSliceVar(&names, "allocator", []string{"smalloc"}, "the allocators to compare: smalloc; glibc, jemalloc, mimalloc, tcmalloc or a malloc library's path; "+
		"all five take settings, as in glibc:arena_max=2; "+
		"or our versions of the designs kingsley, pageslab, magazine and buddy")
	flags.BoolVar(&options.Sweep, "sweep", false, "try the installed allocators with their usual settings, and recommend one")
	addChoice(command, &pace, "pace", "as fast as it goes, or with the recorded gaps", "fast", "recorded")
	flags.Float64Var(&speed, "speed", 1, "how many times faster than recorded, with --pace recorded")
	flags.IntVar(&options.Runs, "runs", 5, "timed runs of each allocator (3 with --sweep, 1 with --pace recorded)")
	flags.BoolVar(&options.Serial, "serial", false, "replay on one thread, in the recorded order")
	addChoice(command, &options.Touch, "touch", "what to write of each block: a byte of each page that the program used, or of all; every byte; the first; or none",
		"pages", "every-page", "all", "first", "none")
	flags.BoolVar(&options.Verify, "verify", false, "check each allocator's addresses, and that blocks keep their contents")
	addProcessFlags(command, &options.PID, &options.Process)
	flags.Lookup("process").Usage = "the same by its `number or name` in the report's table, or largest"
	rules.add(command)
	out.addFlags(command)
	return command
}

var bareSetting = regexp.MustCompile(`^\w+=`)

// joinSettings gives an allocator the settings that a comma has cut off it.
func joinSettings(words []string) (names []string) {
	for _, word := range words {
		if last := len(names) - 1; last >= 0 && strings.Contains(names[last], ":") && bareSetting.MatchString(word) {
			names[last] += ":" + word
		} else {
			names = append(names, word)
		}
	}
	return names
}
