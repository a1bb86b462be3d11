//go:build realworld && soak

package realworld

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

// TestSoakCargo builds and tests the crate semver: a build script, unit and integration tests,
// and examples that rustdoc compiles and runs.
func TestSoakCargo(t *testing.T) {
	testkit.Need(t, "cargo", "rustc", "rustdoc")
	program{
		name:   "cargo",
		inputs: fetchCrate(t, "semver", "1.0.23"),
		// Tests end in any order, and say how long they took.
		command: shell(`cargo test --offline --quiet -- --format=pretty | sed 's/; finished in .*//' | sort`),
		env:     words("RUSTFLAGS=--cap-lints=allow"), // the warnings of parallel builds come in any order
		prints:  "test result: ok.",
		limit:   10 * time.Minute,
	}.compare(t)
}

// fetchCrate returns a directory that holds a crate's source, and all that it needs to be built
// offline. Only this step uses the network, with the user's own settings for cargo.
func fetchCrate(t *testing.T, name, version string) string {
	t.Helper()
	directory := t.TempDir()
	testkit.Run(t, append(shell(`
		cd "$1"
		cargo init --quiet --vcs none --name fetcher fetcher
		(cd fetcher; cargo add --quiet "$2@=$3"; cargo vendor --quiet)
		mv "fetcher/vendor/$2" crate
		cd crate
		cargo vendor --quiet
		mkdir -p .cargo`), "bash", directory, name, version)...)

	crate := filepath.Join(directory, "crate")
	const useVendored = "[source]\ncrates-io.replace-with = 'vendored'\nvendored.directory = 'vendor'\n"
	must(t, os.WriteFile(filepath.Join(crate, ".cargo/config.toml"), []byte(useVendored), 0o644))
	return crate
}
