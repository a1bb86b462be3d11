//go:build !slow

package check

// effort scales the random and the stress tests. The build tag slow raises it.
const effort = 1
