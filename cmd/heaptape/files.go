package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
)

const traceSuffix = ".tape.zst"

// cause drops the operation and the path from a file error, which the caller words better.
func cause(err error) error {
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err
	}
	return err
}

// withTrace opens a trace, or stdin for "-", and puts its name in front of use's errors.
// If it will be read more than once, a pipe is first copied to a temporary file.
func withTrace(path string, rereads bool, use func(io.ReadSeeker) error) error {
	file, name := os.Stdin, "standard input"
	if path != "-" {
		var err error
		file, err = os.Open(path)
		if err != nil {
			return fmt.Errorf("cannot read %s: %w", path, cause(err))
		}
		defer file.Close()
		name = path
	}
	info, err := file.Stat()
	if err == nil && info.IsDir() {
		return fmt.Errorf("cannot read %s: it is a directory, not a trace", name)
	}
	var input io.ReadSeeker = file
	if err == nil && !info.Mode().IsRegular() && rereads {
		file, err = spool(file)
		if err != nil {
			return fmt.Errorf("cannot keep a copy of %s (set TMPDIR, or give a file): %w", name, cause(err))
		}
		defer file.Close()
		info, err = file.Stat()
	}
	if err == nil && info.Mode().IsRegular() {
		// Every pass sees the same part of a trace that is still being written.
		watched := watch(io.NewSectionReader(file, 0, info.Size()))
		defer watched.finish()
		input = watched
	}
	err = use(input)
	if err != nil && !errors.As(err, new(status)) {
		return fmt.Errorf("%s: %w", name, cause(err))
	}
	return err
}

func spool(in io.Reader) (*os.File, error) {
	file, err := os.CreateTemp("", "heaptape-input")
	if err != nil {
		return nil, err
	}
	os.Remove(file.Name())
	if _, err := io.Copy(file, in); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// stem is a trace's path without its suffixes.
func stem(path string) string {
	if path == "-" {
		return "heaptape"
	}
	for _, suffix := range []string{".zst", ".gz", ".tape"} {
		path = strings.TrimSuffix(path, suffix)
	}
	return path
}

// createTrace makes a file that only the user can read, and never replaces one unless forced to.
func createTrace(path string, force bool) (*os.File, error) {
	flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
	info, err := os.Stat(path)
	if err == nil && (force || !info.Mode().IsRegular()) { // a pipe or a device holds nothing to lose
		flags = os.O_WRONLY | os.O_TRUNC
	}
	file, err := os.OpenFile(path, flags, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, existsError{path}
	} else if err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", path, cause(err))
	}
	if info != nil && info.Mode().IsRegular() {
		file.Chmod(0o600)
	}
	return file, nil
}

type existsError struct{ path string }

func (e existsError) Error() string {
	return e.path + " exists; use --force to overwrite it, or -o for another name"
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

// writeResult writes to stdout, or to a file that it will not take from a trace.
func writeResult(path string, write func(io.Writer) error) error {
	if path == "" || path == "-" {
		return fill(os.Stdout, write)
	} else if holdsTrace(path) {
		return status{2, fmt.Errorf("%s is a trace; give -o another name", path)}
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return status{2, fmt.Errorf("cannot write %s: %w", path, cause(err))}
	}
	return fill(file, write)
}

// writeTrace writes another form of the trace being read, to stdout for "-".
func writeTrace(source, path string, force bool, write func(io.Writer) error) error {
	if path == "-" {
		return fill(os.Stdout, write)
	}
	from, _ := os.Stat(source)
	if source == "-" {
		from, _ = os.Stdin.Stat()
	}
	if to, err := os.Stat(path); err == nil && to.Mode().IsRegular() && os.SameFile(from, to) {
		return status{2, fmt.Errorf("%s is the trace being read; give -o another name", path)}
	}
	file, err := createTrace(path, force)
	if err != nil {
		return status{2, err}
	}
	return fill(file, write)
}

// fill writes to a file and closes it, and tells a failure to write from write's other errors.
func fill(file *os.File, write func(io.Writer) error) error {
	out := bufio.NewWriter(file)
	err := write(out)
	failure := out.Flush()
	if file != os.Stdout {
		failure = cmp.Or(failure, file.Close())
	}
	if failure != nil {
		return status{2, fmt.Errorf("cannot write %s: %w", file.Name(), cause(failure))}
	}
	return err
}

func holdsTrace(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	reader, err := trace.NewReader(file)
	if err == nil {
		reader.Close()
	}
	return err == nil
}

func extension(path string) string { return strings.ToLower(filepath.Ext(path)) }
