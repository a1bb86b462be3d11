//go:build slow

package check

const effort = 10
