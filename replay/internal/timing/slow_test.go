//go:build slow

package timing

const effort = 10
