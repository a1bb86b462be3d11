package rings

import (
	"math/bits"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A ClockMode says what the shim's ticks are.
type ClockMode uint32

// The values are the shim's.
const (
	Monotonic ClockMode = iota // nanoseconds, from clock_gettime
	Counter                    // the processor's time-stamp counter
)

// BestClock chooses the time-stamp counter wherever the kernel itself trusts it, since reading
// that costs the program a third of what clock_gettime does.
func BestClock() ClockMode {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	if string(source) == "tsc\n" && readTSC() != 0 {
		return Counter
	}
	return Monotonic
}

// A Clock turns the shim's ticks into microseconds since the recording began.
type Clock struct {
	Start time.Time
	Now   int64 // microseconds, as of the latest drain

	mode   ClockMode
	origin uint64
	ticks  uint64 // at the same moment as Now
	scale  uint64 // microseconds per tick, times 2^64
}

func newClock(mode ClockMode) *Clock {
	c := &Clock{mode: mode}
	c.Start, c.origin = c.readBoth()
	return c
}

func (c *Clock) read() uint64 {
	if c.mode == Counter {
		return readTSC()
	}
	var now unix.Timespec
	unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return uint64(now.Nano())
}

// readBoth reads both clocks, trying again if it was interrupted between them.
func (c *Clock) readBoth() (now time.Time, ticks uint64) {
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
func (c *Clock) update() {
	now, ticks := c.readBoth()
	elapsed := now.Sub(c.Start)
	c.Now, c.ticks = elapsed.Microseconds(), ticks-c.origin
	c.scale = uint64(float64(elapsed) / 1000 / float64(max(c.ticks, 1)) * (1 << 64))
}

func (c *Clock) microseconds(ticks uint64) int64 {
	whole, _ := bits.Mul64(min(ticks, c.ticks), c.scale)
	return int64(whole)
}
