//go:build slow

package designs

const effort = 10
