package rings

func readTSC() uint64
