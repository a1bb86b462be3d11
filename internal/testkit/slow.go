//go:build slow

package testkit

// Effort scales the random and the stress tests. It is 1 without the build tag "slow".
const Effort = 10
