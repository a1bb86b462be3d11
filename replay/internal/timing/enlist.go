package timing

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/cbuild"
	"github.com/heaptape/heaptape/internal/tunables"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/runner"
)

// A knownLibrary is a pattern for a library's file name, and the Debian package that has it.
type knownLibrary struct{ pattern, debian string }

// libraries holds the native allocators that are known by name.
var libraries = map[string]knownLibrary{
	"glibc":    {},
	"jemalloc": {"libjemalloc.so*", "libjemalloc2"},
	"mimalloc": {"libmimalloc.so*", "libmimalloc2.0"},
	"tcmalloc": {"libtcmalloc_minimal.so*", "libtcmalloc-minimal4"},
}

const glibcLibrary = "libc.so.6"

func isPath(name string) bool { return strings.Contains(name, "/") || strings.Contains(name, ".so") }

func checkName(name string, designs allocator.Table) error {
	name, settings := splitSettings(name)
	if name == "smalloc" {
		_, err := smallocRules(core.Config{}, settings)
		return err
	} else if _, err := tunables.Variables(name, settings); err != nil {
		return err
	}
	names := slices.Concat(slices.Collect(maps.Keys(designs)), slices.Collect(maps.Keys(libraries)))
	if isPath(name) || slices.Contains(names, name) {
		return nil
	}
	slices.Sort(names)
	return fmt.Errorf("no allocator is called %q; give a library's path, or one of %s", name, strings.Join(names, ", "))
}

// enlist returns the allocators, and one idle allocator for each kind of runner that they need.
func enlist(allocators []Allocator, designs allocator.Table, s blocks.Survey) (contenders, baselines []*contender) {
	if len(allocators) == 0 {
		allocators = []Allocator{{Name: "smalloc"}}
	}
	idleGo, idleNative := &contender{command: runner.GoCommand(runner.Nothing, core.Config{})}, &contender{}
	for _, a := range allocators {
		c := &contender{Timing: Timing{Name: a.Name}}
		name, settings := splitSettings(a.Name) // checkName has tried them
		if designs[name] != nil {
			c.rules, _ = smallocRules(a.Smalloc, settings)
			c.command, c.baseline = runner.GoCommand(name, c.rules), idleGo
		} else if library, err := findLibrary(name, libraries[name]); err != nil {
			c.Error = err.Error()
		} else if program, err := runner.Native.Path(); err != nil {
			c.Error = err.Error()
		} else {
			c.Library = library
			c.Environment, _ = tunables.Variables(name, settings)
			environment, _ := tunables.Variables(name, append(hostSettings(name, s.Footprint()), settings...))
			c.command, c.baseline = runner.NativeCommand(program, library, s.Aligned, environment...), idleNative
			idleNative.command = runner.NativeCommand(program, "", s.Aligned)
		}
		contenders = append(contenders, c)
		if c.Error == "" && !slices.Contains(baselines, c.baseline) {
			baselines = append(baselines, c.baseline)
		}
	}
	return contenders, baselines
}

func findLibrary(name string, known knownLibrary) (string, error) {
	if name == "glibc" {
		return glibcLibrary, nil
	}
	pattern := known.pattern
	if isPath(name) {
		if _, err := os.Stat(name); err == nil {
			return filepath.Abs(name)
		}
		pattern = name
		if strings.Contains(name, "/") {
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
	return "", fmt.Errorf("it is not installed; on Debian or Ubuntu, run `apt-get install %s`, or give the library's path",
		known.debian)
}
