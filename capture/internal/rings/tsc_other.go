//go:build !amd64

package rings

func readTSC() uint64 { return 0 }
