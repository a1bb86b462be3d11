//go:build !slow

package trace_test

const slow = false
