//go:build realworld

package realworld

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

const nobody = 65534 // the user and the group

// A workplace is where a program runs. Its runs alone and recorded have the same paths and the
// same environment, so that heaptape is all that differs.
type workplace struct {
	directory string // the working directory, and HOME
	tape      string // the trace, which is outside that directory
	user      *syscall.Credential
	env       []string
}

// newWorkplace makes an empty workplace. If it is to be unprivileged and the tests run as root, it
// belongs to nobody, who then runs heaptape too: an exec as another user would not be recorded.
func newWorkplace(t *testing.T, unprivileged bool) *workplace {
	t.Helper()
	root, err := os.MkdirTemp(scratch, "")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(root) })

	w := &workplace{directory: filepath.Join(root, "work"), tape: filepath.Join(root, "run.tape.zst")}
	owner := os.Getuid()
	if unprivileged && owner == 0 {
		owner = nobody
		w.user = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	cache := filepath.Join(scratch, fmt.Sprint("cache-", owner)) // shared, so the shim is compiled once
	for _, directory := range []string{root, cache, w.directory} {
		must(t, os.MkdirAll(directory, 0o755))
		w.own(t, directory)
	}

	// Nothing else is inherited, so no proxy, agent or desktop of the user's is ever reached.
	w.env = []string{
		"PATH=" + os.Getenv("PATH"),
		"HOME=" + w.directory,
		"TMPDIR=" + w.directory,
		"XDG_CACHE_HOME=" + cache,
		"DBUS_SESSION_BUS_ADDRESS=disabled:",
		"DBUS_SYSTEM_BUS_ADDRESS=disabled:",
		"LANG=C.UTF-8",
		"TZ=UTC",
		"TERM=xterm",
	}
	return w
}

// reset leaves a fresh copy of a directory's files in the workplace, and nothing else.
func (w *workplace) reset(t *testing.T, inputs string) {
	t.Helper()
	must(t, os.RemoveAll(w.directory))
	must(t, os.CopyFS(w.directory, os.DirFS(inputs)))
	must(t, filepath.WalkDir(w.directory, func(path string, _ fs.DirEntry, err error) error {
		w.own(t, path)
		return err
	}))
}

func (w *workplace) own(t *testing.T, path string) {
	t.Helper()
	if w.user != nil {
		must(t, os.Chown(path, int(w.user.Uid), int(w.user.Gid)))
	}
}

// recorded returns the command that records another.
func (w *workplace) recorded(command []string) []string {
	return append([]string{heaptape, "record", "-o", w.tape, "--"}, command...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
