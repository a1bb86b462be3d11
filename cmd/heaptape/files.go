package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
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
	noteInput(info, err)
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
	for _, suffix := range []string{".zip", ".zst", ".gz", ".tape"} {
		path = strings.TrimSuffix(path, suffix)
	}
	return path
}

func extension(path string) string { return strings.ToLower(filepath.Ext(path)) }
