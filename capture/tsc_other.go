//go:build !amd64

package capture

func readTSC() uint64 { return 0 }
