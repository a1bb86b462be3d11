// Package runner is the process that makes a replay's calls. For allocators written in Go it is the
// calling program itself, started again; the C program in native does the same job in the same way
// for the others. Package protocol says what they are sent.
package runner

import (
	"embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/cbuild"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

//go:embed native/*.c native/*.h
var runnerFiles embed.FS

// Native is the runner in C.
var Native = cbuild.Define("runner-%s", runnerFiles, "native", nil, "-O2", "-std=gnu11", "-Wl,-z,now", "-pthread", "-ldl")

// setupVariable is the environment variable that holds a runnerSetup, in JSON.
const setupVariable = "HEAPTAPE_REPLAY_RUNNER"

type runnerSetup struct {
	Parent    int // the pid of the replay
	Allocator string
	Smalloc   core.Config
}

// GoCommand returns a maker of commands that run an allocator in Go. The program must call [TakeOver].
func GoCommand(name string, rules core.Config) func() *exec.Cmd {
	return func() *exec.Cmd {
		setup, _ := json.Marshal(runnerSetup{os.Getpid(), name, rules})
		command := exec.Command("/proc/self/exe")
		command.Env = append(os.Environ(), setupVariable+"="+string(setup))
		return command
	}
}

// TakeOver serves as a runner and exits, if a replay started this process as one. Otherwise it
// returns. The variable alone is no proof, as anyone may set or inherit it: it must name our
// parent, and we must have been handed a batch's memory.
func TakeOver(designs allocator.Table) {
	var setup runnerSetup
	text := os.Getenv(setupVariable)
	if text == "" || json.Unmarshal([]byte(text), &setup) != nil || setup.Parent != os.Getppid() {
		return
	}
	file, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", protocol.FDMemory))
	if !strings.Contains(file, "memfd:"+protocol.MemoryName) {
		return
	}
	answers := json.NewEncoder(os.NewFile(protocol.FDDone, "answers"))
	if err := serve(setup, designs, answers); err != nil {
		answers.Encode(protocol.Answer{Error: err.Error()})
	}
	os.Exit(0)
}

// NativeCommand returns a maker of commands that run the built [Native] program on a library, or on
// none if that is empty. With aligned, the library must have a function for aligned calls.
func NativeCommand(program, library string, aligned bool, environment ...string) func() *exec.Cmd {
	return func() *exec.Cmd {
		calls := "plain"
		if aligned {
			calls = "aligned"
		}
		command := exec.Command(program, library, calls)
		command.Env = slices.Concat(os.Environ(), environment, []string{"LD_PRELOAD="})
		if filepath.IsAbs(library) { // by way of its directory, since LD_PRELOAD cannot quote a space or a colon
			command.Dir, command.Env = filepath.Dir(library), append(command.Env, "LD_PRELOAD=./"+filepath.Base(library))
		}
		return command
	}
}
