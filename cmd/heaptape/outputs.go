package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/draft"
	"golang.org/x/sys/unix"
)

// This file decides what a command may overwrite.

// inputs holds the files that the command has read or is to run. Not even --force replaces one.
var inputs []fs.FileInfo

func noteInput(info fs.FileInfo, err error) {
	if err == nil && info.Mode().IsRegular() {
		inputs = append(inputs, info)
	}
}

// existing returns the file that writing to a path would replace. A pipe or a device holds nothing to lose.
func existing(path string) (info fs.FileInfo, err error) {
	info, err = os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil, nil
	} else if slices.ContainsFunc(inputs, func(input fs.FileInfo) bool { return os.SameFile(input, info) }) {
		return info, fmt.Errorf("%s is being read; give -o another name", path)
	}
	return info, nil
}

// createTrace makes a file that only the user can read, and never replaces one unless forced to.
// It is for a recording, which must be readable as it grows and after a crash.
func createTrace(path string, force bool) (*os.File, error) {
	old, err := existing(path)
	if err != nil {
		return nil, err
	}
	flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
	if _, err := os.Stat(path); err == nil && (force || old == nil) {
		flags = os.O_WRONLY | os.O_TRUNC
	}
	file, err := os.OpenFile(path, flags, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, existsError{path}
	} else if err != nil {
		return nil, cannotWrite(path, err)
	}
	if old != nil {
		file.Chmod(0o600)
	}
	unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) // for isBeingWritten
	return file, nil
}

// isBeingWritten says whether a recorder still has a trace open.
func isBeingWritten(trace *os.File) bool {
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	return unix.FcntlFlock(trace.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

type existsError struct{ path string }

func (e existsError) Error() string {
	return e.path + " exists; use --force to overwrite it, or -o for another name"
}

func cannotWrite(path string, err error) error {
	return status{2, fmt.Errorf("cannot write %s: %w", path, cause(err))}
}

// unusedName returns stem+suffix, with a number between them if that is taken.
func unusedName(stem, suffix string) string {
	path := stem + suffix
	for n := 2; ; n++ {
		if _, err := os.Lstat(path); err != nil {
			return path
		}
		path = fmt.Sprintf("%s.%d%s", stem, n, suffix)
	}
}

// checkResult says why a result may not go to a path. It may replace an earlier result.
func checkResult(path string, force bool) error {
	if path == "-" {
		return nil
	}
	old, err := existing(path)
	if err == nil && old != nil && !force {
		if kind := precious(path, old); kind != "" {
			err = fmt.Errorf("%s is %s; give -o another name, or use --force", path, kind)
		}
	}
	if err != nil {
		return status{2, err}
	}
	return nil
}

// precious says what a file is, if no slip of the hand should destroy it.
func precious(path string, info fs.FileInfo) string {
	// Some file systems mark every file as executable.
	isResult := slices.Contains([]string{".txt", ".json", ".md", ".html", ".htm", ".gz"}, extension(path))
	if info.Mode()&0o111 != 0 && !isResult {
		return "an executable"
	} else if strings.HasSuffix(path, traceSuffix) && info.Size() > 0 { // even one that we cannot read
		return "a trace"
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	in := bufio.NewReader(file)
	if start, _ := in.Peek(4); string(start) == "\x7fELF" {
		return "an executable"
	}
	reader, err := trace.NewReader(in)
	if err != nil {
		return ""
	}
	reader.Close()
	return "a trace"
}

// writeResult writes to stdout, or to the file that the user named.
func writeResult(path string, force bool, write func(io.Writer) error) error {
	path = cmp.Or(path, "-")
	if err := checkResult(path, force); err != nil {
		return err
	}
	return writeFile(path, draft.Options{FollowLinks: true, KeepMode: true}, write)
}

// writeUnnamed writes a result under a name that we chose, and so through no symlink.
func writeUnnamed(path string, write func(io.Writer) error) error {
	return writeFile(path, draft.Options{}, write)
}

// writeTrace writes another form of the trace being read, to stdout for "-".
func writeTrace(path string, force bool, write func(io.Writer) error) error {
	if path != "-" {
		if old, err := existing(path); err != nil {
			return status{2, err}
		} else if old != nil && !force {
			return status{2, existsError{path}}
		}
	}
	return writeFile(path, draft.Options{FollowLinks: true}, write)
}

// writeFile changes a file only once all of it has been written.
func writeFile(path string, options draft.Options, write func(io.Writer) error) error {
	if path == "-" {
		return fill(os.Stdout, os.Stdout.Name(), write)
	}
	d, err := draft.Begin(path, options)
	if err != nil {
		return cannotWrite(path, err)
	}
	defer d.Close()
	if err := fill(d, path, write); err != nil {
		return err
	}
	if err := d.Publish(); err != nil {
		return cannotWrite(path, err)
	}
	return nil
}

// fill tells a failure to write from write's other errors.
func fill(file io.Writer, name string, write func(io.Writer) error) error {
	out := bufio.NewWriter(file)
	err := write(out)
	if failure := out.Flush(); failure != nil {
		return cannotWrite(name, failure)
	}
	return err
}
