// Package draft writes a file so that it appears whole or not at all, even if the process is killed.
package draft

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Options says how to treat what is at the path already.
type Options struct {
	FollowLinks bool // write to a symlink's target, a pipe or a device; otherwise replace whatever is there
	KeepMode    bool // give the new file the old one's permissions; otherwise only its owner can read it
}

// A Draft is a file that is not yet in its place.
type Draft struct {
	file      *os.File
	path      string // where it goes; empty if it is written in place
	temporary string // its name meanwhile, if it has one
	options   Options
}

// Begin starts a file. A pipe or a device cannot wait for the whole, and is written at once.
func Begin(path string, options Options) (d *Draft, err error) {
	d = &Draft{path: path, options: options}
	if options.FollowLinks {
		d.path, err = target(path)
		if err != nil {
			return nil, err
		} else if d.path == "" {
			d.file, err = os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
			return d, err
		} else if err := unix.Access(d.path, unix.W_OK); err != nil && err != unix.ENOENT {
			return nil, err // a rename would not respect a read-only file
		}
	}
	d.file, err = os.OpenFile(filepath.Dir(d.path), os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil { // not every file system has files without names
		d.temporary = d.nameBeside()
		d.file, err = os.OpenFile(d.temporary, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if _, missing := os.Stat(d.path); errors.Is(err, fs.ErrPermission) && missing == nil && options.FollowLinks {
		d.temporary = "" // the file may be written but not its directory, so Publish will copy
		d.file, err = os.CreateTemp("", "heaptape-output")
		if err == nil {
			os.Remove(d.file.Name())
		}
	}
	return d, err
}

// target follows symlinks, even to a file that does not exist yet. It returns "" for anything that
// a rename cannot stand in for, such as /dev/stdout.
func target(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", nil
	}
	const mostLinks = 40
	for range mostLinks {
		directory, name := filepath.Split(path)
		directory, err := filepath.EvalSymlinks(directory + ".")
		if err != nil {
			return "", err
		}
		var system unix.Statfs_t
		if unix.Statfs(directory, &system) == nil && system.Type == unix.PROC_SUPER_MAGIC {
			return "", nil
		}
		path = filepath.Join(directory, name)
		next, err := os.Readlink(path)
		if err != nil {
			return path, nil
		} else if !filepath.IsAbs(next) {
			next = directory + "/" + next // not cleaned, as ".." after a link is the kernel's to resolve
		}
		path = next
	}
	return "", unix.ELOOP
}

func (d *Draft) nameBeside() string {
	return filepath.Join(filepath.Dir(d.path), ".heaptape-"+rand.Text())
}

// Write adds to the file.
func (d *Draft) Write(data []byte) (int, error) { return d.file.Write(data) }

// Publish puts the file in its place.
func (d *Draft) Publish() error {
	if d.path == "" {
		return nil
	}
	if err := d.file.Sync(); err != nil && !errors.Is(err, unix.EINVAL) { // a network file system may report a full disk only now
		return err
	}
	if old, err := os.Lstat(d.path); err == nil && d.options.KeepMode {
		owner := old.Sys().(*syscall.Stat_t)
		d.file.Chown(int(owner.Uid), int(owner.Gid)) // if we may
		d.file.Chmod(old.Mode().Perm() &^ 0o111)
	}
	if d.temporary == "" {
		name := d.nameBeside()
		if unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", d.file.Fd()), unix.AT_FDCWD, name, unix.AT_SYMLINK_FOLLOW) != nil {
			return d.copyInPlace()
		}
		d.temporary = name
	}
	if os.Rename(d.temporary, d.path) != nil {
		return d.copyInPlace()
	}
	d.temporary = ""
	return nil
}

// copyInPlace is the last resort, for a file that is a mount point or whose directory is not ours.
func (d *Draft) copyInPlace() error {
	out, err := os.OpenFile(d.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	_, err = d.file.Seek(0, io.SeekStart)
	if err == nil {
		_, err = io.Copy(out, d.file)
	}
	if err != nil {
		out.Truncate(0)
		out.Close()
		return err
	}
	return out.Close()
}

// Close discards the file, unless it has been published.
func (d *Draft) Close() {
	d.file.Close()
	if d.temporary != "" {
		os.Remove(d.temporary)
	}
}
