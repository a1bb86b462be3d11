//go:build slow

package testkit

const runSlowTests = true
