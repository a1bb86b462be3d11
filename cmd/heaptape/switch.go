package main

import (
	"errors"
	"time"

	"github.com/heaptape/heaptape/capture"
	"github.com/spf13/cobra"
)

const targetHelp = "\nName the recording by its trace, or by the pid of heaptape or of a process that it records."

func pauseCommand() *cobra.Command {
	return switchCommand("pause", "off", capture.Pause, "resume")
}

func resumeCommand() *cobra.Command {
	command := switchCommand("resume", "on", capture.Resume, "pause")
	plain, full, length := command.RunE, false, time.Minute
	command.RunE = func(_ *cobra.Command, arguments []string) error {
		if !full && command.Flags().Changed("duration") {
			return errors.New("--duration goes with --full")
		} else if !full {
			return plain(command, arguments)
		}
		name, err := capture.RecordFully(arguments[0], length)
		if err != nil {
			return err
		}
		say("recording every call to %s for %v; `heaptape resume` ends that sooner", name, length)
		suggest("heaptape", "replay", name)
		return nil
	}
	command.Flags().BoolVar(&full, "full", false, "have a sampling recording also record every call for a while, in a trace of its own")
	command.Flags().Var(timeFlag(&length), "duration", "how long that lasts (default 1m)")
	return command
}

func switchCommand(name, state string, action func(string) error, opposite string) *cobra.Command {
	return &cobra.Command{
		Use:   name + " TRACE|PID",
		Short: "Switch a running recording " + state,
		Long:  "Switch a running recording " + state + ", without sending the program a signal." + targetHelp,
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			if err := action(arguments[0]); err != nil {
				return err
			}
			say("recording is %s", state)
			suggest("heaptape", opposite, arguments[0])
			return nil
		},
	}
}
