// Package atstart knows what this process inherited, before the Go runtime changed it. The runtime
// replaces most signals' actions, unblocks some signals, and opens /dev/null in place of a standard
// stream that was closed. Only a C constructor runs early enough to look first, so a build without
// cgo knows nothing.
package atstart

// A State is what a process inherited. In each set of signals, bit n-1 stands for signal n.
type State struct {
	Known            bool
	Ignored, Blocked uint64
	Closed           [3]bool // standard input, output and error
}

// Inherited is this process's state.
var Inherited State
