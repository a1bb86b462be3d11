// Package cbuild finds or builds the parts of heaptape that are written in C.
//
// A package ships them built, beside the binary. Otherwise the embedded source is compiled once,
// into a cache that only the user can write.
package cbuild

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

// A Part is one library or program, made from the .c files of a directory.
type Part struct {
	Name   string // with %s for a digest of the source, so that a stale build is never used
	Source fs.FS
	Flags  []string
	Omit   []string // the .c files that are not for this part
}

// Sources returns the names of the files to compile.
func (p Part) Sources() []string {
	names, _ := fs.Glob(p.Source, "*.c")
	return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(p.Omit, name) })
}

// Parts lists those that have been defined, for a package to ship.
var Parts []Part

// Define returns a part whose source is a directory of some embedded files.
func Define(name string, files fs.FS, directory string, omit []string, flags ...string) Part {
	source, _ := fs.Sub(files, directory)
	Parts = append(Parts, Part{name, source, flags, omit})
	return Parts[len(Parts)-1]
}

// FileName returns the name of the built file.
func (p Part) FileName() string {
	digest := sha256.New()
	fmt.Fprintln(digest, runtime.GOARCH, p.Flags)
	names, _ := fs.Glob(p.Source, "*")
	for _, name := range names {
		text, _ := fs.ReadFile(p.Source, name)
		fmt.Fprintf(digest, "%s %d %s", name, len(text), text)
	}
	return fmt.Sprintf(p.Name, fmt.Sprintf("%x", digest.Sum(nil)[:6]))
}

// Path returns where the built part is, building it if need be.
func (p Part) Path() (string, error) {
	name := p.FileName()
	if self, err := os.Executable(); err == nil {
		if path := filepath.Join(filepath.Dir(self), "../lib/heaptape", name); loadsHere(path) {
			return path, nil
		}
	}
	cache, err := cacheDirectory()
	if err != nil {
		return "", err
	}
	path := filepath.Join(cache, name)
	if loadsHere(path) {
		return path, nil
	}
	return path, p.Build(Compiler(), path)
}

// Compiler returns the user's C compiler.
func Compiler() string { return cmp.Or(strings.TrimSpace(os.Getenv("CC")), "cc") }

// Build compiles the part to a path, which appears whole or not at all.
func (p Part) Build(compiler, path string, extraFlags ...string) error {
	work, err := os.MkdirTemp(filepath.Dir(path), "build")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := os.CopyFS(work, p.Source); err != nil {
		return err
	}
	words := slices.Concat(strings.Fields(compiler), []string{"-o", "built"}, p.Sources(), p.Flags, extraFlags)
	command := exec.Command(words[0], words[1:]...)
	command.Dir = work
	if output, err := command.CombinedOutput(); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no C compiler (%s) to build %s with: install gcc or clang, set CC, or use a heaptape package",
			words[0], filepath.Base(path))
	} else if err != nil {
		return fmt.Errorf("%s could not build %s: %w: %s", words[0], filepath.Base(path), err, firstError(output))
	}
	built := filepath.Join(work, "built")
	return errors.Join(os.Chmod(built, 0o755), os.Rename(built, path))
}

func firstError(output []byte) []byte {
	for line := range bytes.Lines(output) {
		if bytes.Contains(line, []byte("error")) {
			return bytes.TrimSpace(line)
		}
	}
	return bytes.TrimSpace(output)
}

// cacheDirectory is readable by others, because a recorded program may change user and then exec.
func cacheDirectory() (string, error) {
	candidates := []string{filepath.Join(os.TempDir(), fmt.Sprint("heaptape-", os.Geteuid()))}
	if cache, err := os.UserCacheDir(); err == nil {
		candidates = slices.Insert(candidates, 0, filepath.Join(cache, "heaptape"))
	}
	for _, directory := range candidates {
		os.MkdirAll(directory, 0o755)
		if resolved, ok := onlyOurs(directory); ok {
			return resolved, nil
		}
	}
	return "", fmt.Errorf("none of %s is a directory that only you can write or replace: set XDG_CACHE_HOME to one",
		strings.Join(candidates, ", "))
}

// onlyOurs says whether no other user but root can change what a directory holds, which includes
// putting another in its place by way of one above it. It returns the path with no links in it.
func onlyOurs(directory string) (resolved string, ok bool) {
	parent, err := filepath.Abs(filepath.Dir(directory))
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	resolved = filepath.Join(parent, filepath.Base(directory))
	if owner, mode := ownership(resolved); err != nil || owner != os.Geteuid() || !mode.IsDir() || mode&0o022 != 0 {
		return "", false
	}
	for above := resolved; above != "/"; {
		above = filepath.Dir(above)
		owner, mode := ownership(above)
		// In a sticky directory such as /tmp, others can add entries but not replace ours.
		if owner != 0 && owner != os.Geteuid() || mode&0o002 != 0 && mode&os.ModeSticky == 0 {
			return "", false
		}
	}
	return resolved, true
}

func ownership(path string) (owner int, mode os.FileMode) {
	info, err := os.Lstat(path)
	if err != nil {
		return -1, 0
	}
	return int(info.Sys().(*syscall.Stat_t).Uid), info.Mode()
}
