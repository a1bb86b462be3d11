//go:build slow

package core

const effort = 10
