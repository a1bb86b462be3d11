//go:build realworld && soak

package realworld

import (
	"encoding/xml"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

// Debian's Python, for which libpython3.11-testsuite holds the tests.
const python = "/usr/bin/python3"

// These are the modules of CPython's suite that a preloaded library is likeliest to disturb.
var cpythonModules = words(`
	test_subprocess test_os test_posix test_fork1 test_wait3 test_wait4 test_popen test_pty
	test_signal test_faulthandler test_resource test_fcntl test_mmap test_ctypes
	test_thread test_threading test_threading_local test_threadsignals
	test_locale test__locale test_c_locale_coercion test_utf8_mode`)

// TestSoakCPython demands that each of CPython's tests ends the same way alone and recorded. With
// no -u option, the suite leaves out the tests that would use the network.
func TestSoakCPython(t *testing.T) {
	testkit.Need(t, python)
	if exec.Command(python, "-c", "import test.test_wait4").Run() != nil {
		testkit.Missing(t, "CPython's test suite")
	}
	for _, module := range cpythonModules {
		t.Run(module, func(t *testing.T) {
			t.Parallel()
			w := newWorkplace(t, true) // as root, some tests would change the machine's state
			command := []string{python, "-m", "test", "--junit-xml", filepath.Join(w.directory, "results.xml"), module}

			alone := cpythonResults(t, w, command)
			if !slices.Contains(slices.Collect(maps.Values(alone)), "passed") {
				t.Fatal("no test passes even alone:", alone)
			}
			recorded := cpythonResults(t, w, w.recorded(command))
			all := maps.Clone(alone)
			maps.Copy(all, recorded)
			for _, name := range slices.Sorted(maps.Keys(all)) {
				if alone[name] != recorded[name] {
					t.Errorf("%s: %q alone, %q recorded", name, alone[name], recorded[name])
				}
			}
			t.Logf("%d tests compared", len(all)-1)

			if r := w.verifyRecording(t); r.calls["python3"] == 0 {
				t.Errorf("the trace holds no call of python3; its warnings: %q", r.warnings)
			}
		})
	}
}

// cpythonResults runs the suite, and returns how each test ended, and how the whole run did.
func cpythonResults(t *testing.T, w *workplace, command []string) map[string]string {
	t.Helper()
	w.reset(t, t.TempDir())
	run := w.run(t, 10*time.Minute, command)
	data, err := os.ReadFile(filepath.Join(w.directory, "results.xml"))
	if err != nil {
		t.Fatal("the suite left no results:", run)
	}
	var report struct {
		Tests []struct {
			Name     string   `xml:"name,attr"`
			Skips    []string `xml:"skipped"`
			Failures []string `xml:"failure"`
			Errors   []string `xml:"error"`
		} `xml:"testsuite>testcase"`
	}
	must(t, xml.Unmarshal(data, &report))

	results := map[string]string{"the whole run": run.status}
	for _, test := range report.Tests {
		complaints := slices.Concat(test.Failures, test.Errors)
		switch {
		case len(complaints) > 0:
			results[test.Name] = "failed"
			t.Logf("under %s, %s failed: %s", filepath.Base(command[0]), test.Name, tail(complaints[0]))
		case len(test.Skips) > 0:
			results[test.Name] = "skipped"
		default:
			results[test.Name] = "passed"
		}
	}
	return results
}
