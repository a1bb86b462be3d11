package capture

import (
	"math/bits"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A clock turns the shim's ticks into microseconds. Reading the time-stamp counter costs the
// program a third of what clock_gettime does, so it is used wherever the kernel itself trusts it.
type clock struct {
	mode   uint32
	origin uint64
	start  time.Time

	now   int64  // microseconds, as of the last update
	ticks uint64 // at the same moment
	scale uint64 // microseconds per tick, times 2^64
}

func bestClockMode() uint32 {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	if string(source) == "tsc\n" && readTSC() != 0 {
		return ticksTSC
	}
	return ticksMonotonic
}

func newClock(mode uint32) *clock {
	c := &clock{mode: mode}
	c.start, c.origin = c.readBoth()
	return c
}

func (c *clock) read() uint64 {
	if c.mode == ticksTSC {
		return readTSC()
	}
	var now unix.Timespec
	unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return uint64(now.Nano())
}

// readBoth reads both clocks, trying again if it was interrupted between them.
func (c *clock) readBoth() (now time.Time, ticks uint64) {
	for range 5 {
		before := c.read()
		now, ticks = time.Now(), c.read()
		if ticks-before < 2000 {
			break
		}
	}
	return now, ticks
}

// update measures the tick rate anew, over all the time so far. Events lie in the past, so they
// are interpolated, and the error does not grow.
func (c *clock) update() {
	now, ticks := c.readBoth()
	elapsed := now.Sub(c.start)
	c.now, c.ticks = elapsed.Microseconds(), ticks-c.origin
	c.scale = uint64(float64(elapsed) / 1000 / float64(max(c.ticks, 1)) * (1 << 64))
}

func (c *clock) microseconds(ticks uint64) int64 {
	whole, _ := bits.Mul64(min(ticks, c.ticks), c.scale)
	return int64(whole)
}
