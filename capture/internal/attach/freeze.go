package attach

import (
	"slices"

	"github.com/heaptape/heaptape/internal/procfs"
)

// Registers are those of a thread that [Freeze] has stopped.
type Registers struct {
	TID                         int
	StackPointer, ThreadPointer uint64
	Others                      []uint64
}

// LiveThreads leaves out those that have ended, as a process's first may have long before the rest.
func LiveThreads(pid int) []int {
	return slices.DeleteFunc(procfs.Threads(pid), func(tid int) bool { return !isLive(tid) })
}

func isLive(tid int) bool { return !slices.Contains([]string{"", "Z", "X"}, procfs.State(tid)) }
