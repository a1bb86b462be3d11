package heap

import (
	"github.com/heaptape/heaptape/internal/blocks"
)

// A server may start a thread for each request. So when many threads have ended, the cells of each
// further one are folded into cells that all ended threads of its name share. A cell waits for
// that until its last block has gone.

// keptThreads is how many ended threads keep their own cells.
const keptThreads = 256

type folding struct {
	endedThreads int
	ripe         []CellID // ready to be folded
}

// A Fold says that one cell's figures have been added to another's. From may be used again.
type Fold struct{ From, Into CellID }

func (s *Stats) endThread(op *blocks.Op) {
	if int(op.Thread) >= len(s.threads) || s.threads[op.Thread] == nil {
		return
	}
	cells := s.threads[op.Thread].cells
	s.threads[op.Thread] = nil
	s.endedThreads++
	if s.endedThreads <= keptThreads {
		return
	}
	for _, id := range cells {
		c := &s.cells[id]
		c.ended, c.namesake = true, op.Namesake()
		s.byKey.Take(c.packed()) // so that no block enters it again
		if c.Live.Blocks == 0 {
			s.ripe = append(s.ripe, id)
		}
	}
}

// foldEnded runs between batches, so that the IDs in a batch hold throughout it.
func (s *Stats) foldEnded(folds []Fold) []Fold {
	for _, from := range s.ripe {
		key := s.cells[from].foldedKey()
		into := s.byKey.Get(key.packed())
		if into == 0 {
			into = s.addCell(key)
		}
		s.cells[from].settle(s.peaks)
		s.cells[into].settle(s.peaks)
		s.cells[into].Usage.Add(s.cells[from].Usage)
		s.cells[from] = cell{}
		s.cellIDs.Give(from)
		folds = append(folds, Fold{from, into})
	}
	s.ripe = s.ripe[:0]
	return folds
}

func (c *cell) foldedKey() Key {
	key := c.Key
	key.Thread, key.Folded = c.namesake, true
	return key
}
