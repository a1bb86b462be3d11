package replay

import (
	"embed"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/allocator"
	"github.com/heaptape/heaptape/internal/cbuild"
)

//go:embed runner/*.c runner/*.h
var runnerFiles embed.FS

var nativeRunner = cbuild.Define("runner-%s", runnerFiles, "runner", "-O2", "-std=gnu11", "-Wl,-z,now", "-pthread", "-ldl")

// libraries holds the native allocators that are known by name.
var libraries = map[string]struct{ pattern, debian string }{
	"glibc":    {},
	"jemalloc": {"libjemalloc.so*", "libjemalloc2"},
	"mimalloc": {"libmimalloc.so*", "libmimalloc2.0"},
	"tcmalloc": {"libtcmalloc_minimal.so*", "libtcmalloc-minimal4"},
}

func isPath(name string) bool { return strings.Contains(name, "/") || strings.Contains(name, ".so") }

func checkName(name string) error {
	names := slices.Concat(slices.Collect(maps.Keys(allocator.Designs)), slices.Collect(maps.Keys(libraries)))
	if isPath(name) || slices.Contains(names, name) {
		return nil
	}
	slices.Sort(names)
	return fmt.Errorf("no allocator is called %q; give a library's path, or one of %s", name, strings.Join(names, ", "))
}

// enlist returns the allocators, and one idle allocator for each kind of runner that they need.
func enlist(allocators []Allocator, aligned bool) (contenders, baselines []*contender) {
	if len(allocators) == 0 {
		allocators = []Allocator{{Name: "smalloc"}}
	}
	idleGo, idleNative := &contender{command: goRunner(Allocator{Name: nothing})}, &contender{}
	for _, a := range allocators {
		c := &contender{Timing: Timing{Name: a.Name}, rules: a.Smalloc}
		if allocator.Designs[a.Name] != nil {
			c.command, c.baseline = goRunner(a), idleGo
		} else if library, err := findLibrary(a.Name); err != nil {
			c.Error = err.Error()
		} else if runner, err := nativeRunner.Path(); err != nil {
			c.Error = err.Error()
		} else {
			c.Library, c.command, c.baseline = library, libraryRunner(runner, library, aligned), idleNative
			idleNative.command = libraryRunner(runner, "", aligned)
		}
		if contenders = append(contenders, c); c.Error == "" && !slices.Contains(baselines, c.baseline) {
			baselines = append(baselines, c.baseline)
		}
	}
	return contenders, baselines
}

func findLibrary(name string) (string, error) {
	if name == "glibc" {
		return "libc.so.6", nil
	}
	known, pattern := libraries[name], libraries[name].pattern
	if isPath(name) {
		if _, err := os.Stat(name); err == nil {
			return filepath.Abs(name)
		} else if pattern = name; strings.Contains(name, "/") {
			return "", fmt.Errorf("there is no file %s", name)
		}
	}
	for _, directory := range append(filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")), cbuild.LibraryDirectories()...) {
		if paths, _ := filepath.Glob(filepath.Join(directory, pattern)); len(paths) > 0 {
			return filepath.Abs(paths[0])
		}
	}
	if known.debian == "" {
		return "", fmt.Errorf("%s is in no library directory; give its path", name)
	}
	return "", fmt.Errorf("it is not installed; on Debian or Ubuntu, run `apt-get install %s`, or give the library's path", known.debian)
}

func goRunner(a Allocator) func() *exec.Cmd {
	return func() *exec.Cmd {
		setup, _ := json.Marshal(runnerSetup{a.Name, a.Smalloc})
		command := exec.Command("/proc/self/exe")
		command.Env = append(os.Environ(), runnerVariable+"="+string(setup))
		return command
	}
}

func libraryRunner(runner, library string, aligned bool) func() *exec.Cmd {
	return func() *exec.Cmd {
		command := exec.Command(runner, library, map[bool]string{false: "plain", true: "aligned"}[aligned])
		command.Env = append(os.Environ(), "LD_PRELOAD=")
		if filepath.IsAbs(library) { // by way of its directory, since LD_PRELOAD cannot quote a space or a colon
			command.Dir, command.Env = filepath.Dir(library), append(command.Env, "LD_PRELOAD=./"+filepath.Base(library))
		}
		return command
	}
}
