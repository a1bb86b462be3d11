package main

import (
	"github.com/heaptape/heaptape/capture"
	"github.com/spf13/cobra"
)

const targetHelp = "\nName the recording by its trace, or by the pid of heaptape or of a process that it records."

func pauseCommand() *cobra.Command {
	return switchCommand("pause", "off", capture.Pause, "resume")
}

func resumeCommand() *cobra.Command {
	return switchCommand("resume", "on", capture.Resume, "pause")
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
