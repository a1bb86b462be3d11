package procfs

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// Self returns the caller's directory in /proc. That is its pid, unless /proc belongs to an outer
// pid namespace.
func Self() int {
	link, _ := os.Readlink("/proc/self")
	pid, _ := strconv.Atoi(link)
	return pid
}

// PathTo returns a path by which other processes of this user can open a file that we have open.
func PathTo(file *os.File) string { return Path(Self(), fmt.Sprint("fd/", file.Fd())) }

// All returns the pid of every process.
func All() []int { return numbered("/proc") }

// Threads returns the IDs of a process's threads.
func Threads(pid int) []int { return numbered(Path(pid, "task")) }

func numbered(directory string) (numbers []int) {
	names, _ := filepath.Glob(directory + "/[0-9]*")
	for _, name := range names {
		number, _ := strconv.Atoi(filepath.Base(name))
		numbers = append(numbers, number)
	}
	return numbers
}

// State returns a process's state, such as "S", "T" or "Z", or "" if it has gone.
func State(pid int) string {
	if fields := Stat(pid); len(fields) > 0 {
		return fields[0]
	}
	return ""
}

// Running says whether a process has any thread left. Its first may end before the others.
func Running(pid int) bool {
	const threadCount = 17
	fields := Stat(pid)
	return len(fields) > threadCount && (fields[0] != "Z" && fields[0] != "X" || fields[threadCount] != "1")
}

// Parent returns the pid of a process's parent, or zero.
func Parent(pid int) (parent int) {
	if fields := Stat(pid); len(fields) > 1 {
		parent, _ = strconv.Atoi(fields[1])
	}
	return parent
}

// Children returns the pids of those that a process's first thread has started, if the kernel lists them.
func Children(pid int) (children []int) {
	text, _ := os.ReadFile(Path(pid, fmt.Sprintf("task/%d/children", pid)))
	for word := range strings.FieldsSeq(string(text)) {
		child, _ := strconv.Atoi(word)
		children = append(children, child)
	}
	return children
}

// Namespace returns the inode of a process's pid namespace, or zero.
func Namespace(pid int) uint32 {
	var status syscall.Stat_t
	syscall.Stat(Path(pid, "ns/pid"), &status)
	return uint32(status.Ino)
}

// InnerID returns the ID that a process or a thread has in its own pid namespace, or zero.
func InnerID(id int) (inner uint32) {
	for _, outermostFirst := range strings.Fields(Status(id).Text("NSpid")) {
		fmt.Sscan(outermostFirst, &inner)
	}
	return inner
}
