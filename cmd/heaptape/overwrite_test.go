package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

var writingCommands = []string{"report", "report --format html", "pprof", "check", "tune --runs 0", "replay --runs 1", "dump", "convert", "convert --format parquet"}

func runWith(t *testing.T, words string, more ...string) outcome {
	t.Helper()
	return run(t, append(append([]string{heaptape}, strings.Fields(words)...), more...)...)
}

func TestOnlyForceReplacesAnExecutableOrATrace(t *testing.T) {
	t.Parallel()
	source := write(t, "x.txt", timedTrace)
	for _, words := range writingCommands {
		script := write(t, "script", "echo hello\n")
		os.Chmod(script, 0o755)
		for _, path := range []string{script, write(t, "lib.so", "\x7fELF"), write(t, "other", timedTrace), write(t, "newer.tape.zst", "?")} {
			before := contents(t, path)
			testkit.Equal(t, words+" onto "+path, []any{runWith(t, words, source, "-o", path).status, contents(t, path) == before}, []any{2, true})
		}
		testkit.Equal(t, words+" by force", []any{runWith(t, words, source, "--force", "-o", script).status, contents(t, script) == "echo hello\n"}, []any{0, false})
		testkit.Equal(t, words+" onto its input", []any{runWith(t, words, source, "--force", "-o", source).status, contents(t, source) == timedTrace}, []any{2, true})
	}
}

func TestAFailedWriteLeavesTheOldFile(t *testing.T) {
	t.Parallel()
	good := write(t, "x.txt", family)
	for _, words := range []string{"report", "report --format html", "convert --format parquet"} {
		path := write(t, "old", "as it was")
		o := run(t, "sh", "-c", `trap '' XFSZ; ulimit -f 1; exec "$0" `+words+` "$1" --force -o "$2"`, heaptape, good, path)
		entries, _ := os.ReadDir(filepath.Dir(path))
		testkit.Equal(t, words, []any{o.status, contents(t, path), len(entries)}, []any{2, "as it was", 1})
		testkit.Contains(t, o.stderr, "cannot write "+path+": file too large")
	}
	bad, directory := write(t, "x.txt", "heaptape-text 1\n"+strings.Repeat("malloc size=1 addr=1\n", 5000)+"malloc stack=9 size=1 addr=1\n"), t.TempDir()
	for _, words := range []string{"dump", "convert"} {
		o := runWith(t, words, bad, "-o", directory+"/new")
		entries, _ := os.ReadDir(directory)
		testkit.Equal(t, words+" of a bad trace", []int{o.status, len(entries)}, []int{2, 0})
	}
}

func TestOnlyANamedSymlinkIsFollowed(t *testing.T) {
	t.Parallel()
	source, victim, directory := write(t, "x.txt", timedTrace), write(t, "victim", "precious"), t.TempDir()
	os.Symlink(victim, directory+"/x.pb.gz")
	os.Symlink(directory+"/absent", directory+"/x.2.pb.gz")
	testkit.Contains(t, run(t, heaptape, "run", "--force", "-o", directory+"/x.tape.zst", "ls").stderr, "wrote the profile "+directory+"/x.3.pb.gz")
	_, absent := os.Stat(directory + "/absent")
	testkit.Equal(t, "after run", []any{contents(t, victim), absent != nil}, []any{"precious", true})

	os.Chmod(victim, 0o664)
	succeed(t, "report", source, "--format=text", "-o", directory+"/x.pb.gz")
	info, _ := os.Stat(victim)
	testkit.Contains(t, contents(t, victim), "Findings")
	testkit.Equal(t, "its mode", info.Mode().String(), "-rw-rw-r--")

	run(t, "sh", "-c", `{ "$0" report "$1" -o /dev/stdout; echo after; } >>"$2"`, heaptape, source, victim)
	testkit.Contains(t, contents(t, victim), "Findings", "after")
}
