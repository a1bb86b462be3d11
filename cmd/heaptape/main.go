// Command heaptape records a program's heap calls, and replays them through smalloc.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/heaptape/heaptape/internal/printable"
	"github.com/heaptape/heaptape/internal/shell"
	"github.com/spf13/cobra"
)

const version = "0.1.0"

// buildCommands is empty but in the build that stages a package.
var buildCommands []*cobra.Command

// A status ends heaptape with an exit status other than 2. Its error may be nil.
type status struct {
	code int
	err  error
}

func (s status) Error() string { return fmt.Sprint(s.err) }

// errFinding is for a command that did its job, and has printed a fault or a broken budget.
var errFinding = status{code: 1}

func main() { os.Exit(execute()) }

func execute() int {
	root, understood := newRoot(), false
	root.PersistentPreRun = func(*cobra.Command, []string) { understood = true }
	command, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	ending := status{2, err}
	errors.As(err, &ending)
	if ending.err != nil {
		message := strings.Join(strings.Fields(ending.err.Error()), " ")
		if !understood {
			message += fmt.Sprintf("; see `%s --help`", command.CommandPath())
		}
		say("%s", message)
	}
	return ending.code
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "heaptape",
		Short: "Record a program's heap calls once, and replay them to see where the memory goes",
		Long: "heaptape records every malloc, free and realloc of a program, and replays them through\n" +
			"the smalloc allocator. Start with `heaptape run -- PROGRAM`.\n\n" +
			"The exit status is 0, 1 for a finding (a fault, a broken budget), or 2 for an error.\n" +
			"run and record pass on the program's own.",
		Version:           describeVersion(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
	}
	cobra.EnableCommandSorting = false
	root.AddCommand(runCommand(), recordCommand(), attachCommand(), pauseCommand(), resumeCommand(), topCommand(), reportCommand(), pprofCommand(),
		replayCommand(), tuneCommand(), checkCommand(), diffCommand(), dumpCommand(), convertCommand(), recorderCommand())
	root.AddCommand(buildCommands...)
	return root
}

func describeVersion() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return version
	}
	details := []string{"trace formats 1 and 2", info.GoVersion, runtime.GOOS + "/" + runtime.GOARCH}
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			details = append(details, "commit "+setting.Value[:min(12, len(setting.Value))])
		}
	}
	return fmt.Sprintf("%s (%s)", version, strings.Join(details, ", "))
}

// say writes one line to stderr.
func say(format string, arguments ...any) {
	fmt.Fprintln(os.Stderr, "heaptape:", printable.Clean(fmt.Sprintf(format, arguments...)))
}

func warn(warnings []string) {
	for _, warning := range warnings {
		say("warning: %s", warning)
	}
}

// suggest names the useful next command, with its arguments quoted for a shell.
func suggest(words ...string) {
	for i, word := range words {
		if word == "-" {
			words[i] = "TRACE"
		}
	}
	say("next: %s", shell.Join(words))
}
