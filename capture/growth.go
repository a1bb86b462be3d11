package capture

import "github.com/heaptape/heaptape/capture/trace"

// growth notices when the program's memory is rising fast. When a container runs out of memory the
// recorder is killed with it, and the calls that led to that must be in the file by then.
//
// Following every block would slow the recorder. So it follows the large ones, which may not be
// resident yet, and leaves the small ones to show in the RSS.
type growth struct {
	heap, rss int64 // how far each is above its lowest since reset

	// Recent large blocks, by a hash of the address. One that is pushed out never counts as freed,
	// which costs no more than an early flush.
	large [1 << largeBits]struct{ addr, size uint64 }
}

const (
	largeBits  = 10
	largeBlock = 16 << 10
	burstBytes = 8 << 20
)

func largeIndex(addr uint64) uint64 { return addr * 0x9e3779b97f4a7c15 >> (64 - largeBits) }

func (g *growth) observe(events []trace.Event) {
	for i := range events {
		e := &events[i]
		if e.Kind == trace.Free {
			g.release(e.Addr)
		} else if e.Size >= largeBlock && e.Addr != 0 {
			g.release(e.Old)
			entry := &g.large[largeIndex(e.Addr)]
			entry.addr, entry.size = e.Addr, e.Size
			g.heap += int64(e.Size)
		}
	}
}

func (g *growth) holds(addr uint64) bool { return g.large[largeIndex(addr)].addr == addr }

func (g *growth) release(addr uint64) {
	if entry := &g.large[largeIndex(addr)]; entry.addr == addr {
		g.heap = max(0, g.heap-int64(entry.size))
		entry.addr, entry.size = 0, 0
	}
}

func (g *growth) observeRSS(before, after uint64) { g.rss = max(0, g.rss+int64(after-before)) }

func (g *growth) isBurst() bool { return max(g.heap, g.rss) >= burstBytes }

func (g *growth) reset() { g.heap, g.rss = 0, 0 }
