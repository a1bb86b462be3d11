//go:build !slow

package core

// effort scales the random and the stress tests. The build tag slow raises it.
const effort = 1
