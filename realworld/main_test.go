//go:build realworld

package realworld

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

var (
	heaptape string // the binary under test

	// scratch holds every file that the suites make. Unlike t.TempDir, it is open to other users,
	// and its paths are short enough to name Unix sockets.
	scratch string
)

func TestMain(m *testing.M) {
	status, err := prepareAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func prepareAndRun(m *testing.M) (status int, err error) {
	scratch, err = os.MkdirTemp("", "realworld")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	if err := os.Chmod(scratch, 0o755); err != nil {
		return 0, err
	}
	heaptape, err = findOrBuildHeaptape()
	if err != nil {
		return 0, err
	}
	if err := os.Setenv("PATH", searchPath()); err != nil {
		return 0, err
	}
	return m.Run(), nil
}

func findOrBuildHeaptape() (string, error) {
	if named := os.Getenv("HEAPTAPE"); named != "" {
		return filepath.Abs(named)
	}
	binary := filepath.Join(scratch, "heaptape")
	build := exec.Command("go", "build", "-o", binary, "./cmd/heaptape")
	build.Dir = testkit.Path(".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build heaptape: %w\n%s", err, output)
	}
	return binary, nil
}

// searchPath adds to PATH the programs that Debian keeps off it. It also puts the real rustc and
// cargo ahead of rustup's proxies, which have the same names and need the user's home directory.
func searchPath() string {
	directories, _ := filepath.Glob("/usr/lib/postgresql/*/bin")
	if sysroot, err := exec.Command("rustc", "--print", "sysroot").Output(); err == nil {
		directories = append(directories, filepath.Join(strings.TrimSpace(string(sysroot)), "bin"))
	}
	return strings.Join(append(directories, os.Getenv("PATH"), "/usr/sbin"), ":")
}
