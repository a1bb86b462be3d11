//go:build !slow

package testkit

const runSlowTests = false
