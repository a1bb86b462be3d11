package capture

func readTSC() uint64
