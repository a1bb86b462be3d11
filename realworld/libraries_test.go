//go:build realworld

package realworld

import (
	"debug/elf"
	"flag"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

const (
	libraryLimit    = 15 * time.Second // the first recordings also compile the shim
	fewestLibraries = 100
)

// A sanitizer's runtime takes malloc for itself, so a warning may stand in for the calls.
var sanitizerRuntime = regexp.MustCompile(`^lib(a|hwa|l|t)san\.so`)

// TestEveryLibrary links a trivial program to each of the machine's libraries in turn. Their
// constructors run before the shim's, and between them do nearly all that can be done that early.
func TestEveryLibrary(t *testing.T) {
	testkit.Need(t, "cc")
	object := filepath.Join(t.TempDir(), "trivial.o")
	testkit.Run(t, "cc", "-c", "-fPIE", "-fno-builtin", "-o", object, "testdata/trivial.c")

	var compared, unlinkable, unsteady atomic.Int32
	t.Cleanup(func() { // runs once the parallel subtests are done
		t.Logf("%d libraries compared, %d cannot be linked, %d differ between runs alone",
			compared.Load(), unlinkable.Load(), unsteady.Load())
		if compared.Load() < fewestLibraries && !subtestsChosen() {
			t.Errorf("fewer than %d libraries were compared", fewestLibraries)
		}
	})

	for _, library := range sharedLibraries(t) {
		t.Run(filepath.Base(library), func(t *testing.T) {
			t.Parallel()
			w := newWorkplace(t, false)
			command := []string{filepath.Join(w.directory, "trivial")}
			link := exec.Command("cc", "-o", command[0], object, "-Wl,--no-as-needed", library)
			if complaint, err := link.CombinedOutput(); err != nil {
				unlinkable.Add(1)
				t.Skipf("cannot be linked: %.200s", complaint)
			}
			alone := w.run(t, libraryLimit, command)
			if w.run(t, libraryLimit, command) != alone {
				unsteady.Add(1)
				t.Skip("differs between two runs alone:", alone)
			}

			compared.Add(1)
			recorded := w.run(t, libraryLimit, w.recorded(command))
			alone.stderr, recorded.stderr = stackPeak.ReplaceAllString(alone.stderr, ""), stackPeak.ReplaceAllString(recorded.stderr, "")
			requireSame(t, alone, recorded)
			r := w.verifyRecording(t)
			reachedMain := strings.Contains(alone.stdout, "main ran")
			excused := sanitizerRuntime.MatchString(filepath.Base(library)) && r.explains("trivial")
			if reachedMain && r.calls["trivial"] == 0 && !excused {
				t.Errorf("the trace holds no call of the program; its warnings: %q", r.warnings)
			}
		})
	}
}

// glibc's libmemusage prints how deep the stack was inside malloc, and the shim's frame is on it.
var stackPeak = regexp.MustCompile(`stack peak: \d+`)

// sharedLibraries lists the libraries in libc's directory, each once whatever links lead to it.
func sharedLibraries(t *testing.T) []string {
	t.Helper()
	libc, err := filepath.EvalSymlinks(strings.TrimSpace(testkit.Run(t, "cc", "-print-file-name=libc.so.6")))
	must(t, err)
	names, err := filepath.Glob(filepath.Join(filepath.Dir(libc), "*.so*"))
	must(t, err)

	var libraries []string
	for _, name := range names {
		path, err := filepath.EvalSymlinks(name)
		if err == nil && isSharedObject(path) {
			libraries = append(libraries, path)
		}
	}
	slices.Sort(libraries)
	return slices.Compact(libraries)
}

// isSharedObject tells libraries from the linker scripts that are named like them.
func isSharedObject(path string) bool {
	file, err := elf.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return file.Type == elf.ET_DYN
}

// subtestsChosen says whether -run picks out some libraries, so that few are expected.
func subtestsChosen() bool {
	return strings.Contains(flag.Lookup("test.run").Value.String(), "/")
}
