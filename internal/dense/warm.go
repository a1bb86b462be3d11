package dense

import "runtime"

// Cached is about how many entries a table can have before reading it at random misses the cache.
const Cached = 1 << 15

// Warm calls load for each index below count, and throws the results away. Made in one tight loop,
// the loads' cache misses overlap, where the real work that follows would wait for each in turn.
func Warm(count int, load func(i int) uint64) {
	var sum uint64
	for i := range count {
		sum += load(i)
	}
	runtime.KeepAlive(sum)
}
