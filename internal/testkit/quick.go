//go:build !slow

package testkit

// Effort scales the random and the stress tests. The build tag "slow" raises it.
const Effort = 1
