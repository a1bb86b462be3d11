// Package shell knows how a shell treats a file that it is asked to run.
package shell

import (
	"bytes"
	"os"
	"strings"
)

func firstLine(path string) []byte {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	start := make([]byte, 256)
	n, _ := file.Read(start)
	line, _, _ := bytes.Cut(start[:n], []byte("\n"))
	return line
}

// IsScript says whether a shell would read a file as commands, once the kernel has refused it.
func IsScript(path string) bool {
	line := firstLine(path)
	return line != nil && bytes.IndexByte(line, 0) < 0
}

// Running returns the command that has the shell read a script, in place of the given arguments.
func Running(script string, arguments []string) []string {
	return append([]string{"/bin/sh", script}, arguments[min(1, len(arguments)):]...)
}

// Interpreter follows #! lines from a file, and returns the program that the kernel would load.
func Interpreter(path string) string {
	for range 4 { // as many as the kernel follows
		rest, found := bytes.CutPrefix(firstLine(path), []byte("#!"))
		words := strings.Fields(string(rest))
		if !found || len(words) == 0 {
			break
		}
		path = words[0]
	}
	return path
}
