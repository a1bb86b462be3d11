// Package procfs reads what /proc says of a process. One that has gone reads as empty.
package procfs

import (
	"bytes"
	"fmt"
	"os"
	"strings"
)

// Path returns the path of one of a process's files.
func Path[ID int | uint32](pid ID, name string) string { return fmt.Sprintf("/proc/%d/%s", pid, name) }

// Sizes is the text of a file such as status or meminfo.
type Sizes []byte

// Status returns a process's sizes.
func Status[ID int | uint32](pid ID) Sizes {
	text, _ := os.ReadFile(Path(pid, "status"))
	return text
}

// Bytes finds a line such as "VmHWM: 12 kB" by its key, and returns the bytes, or zero.
func (s Sizes) Bytes(key string) (n uint64) {
	fmt.Sscan(s.Text(key), &n)
	return n << 10
}

// Text returns what follows a key, or "".
func (s Sizes) Text(key string) string {
	for line := range bytes.Lines(s) {
		if rest, found := bytes.CutPrefix(line, []byte(key+":")); found {
			return string(bytes.TrimSpace(rest))
		}
	}
	return ""
}

// Stat returns the fields of a process's stat that follow its name, which may hold anything.
func Stat(pid int) []string {
	text, _ := os.ReadFile(Path(pid, "stat"))
	return strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
}
