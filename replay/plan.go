package replay

import (
	"cmp"
	"fmt"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
)

// A planner cuts the operations into phases and batches.
//
// Within a phase, threads drift freely, but for waiting on each other's blocks. A phase ends before
// any interleaving of it could take the heap more than 2% (or 64 KiB) past the recorded peak, and
// one ends exactly at that peak. So the replay reaches the peak, and stays within that of it.
type planner struct {
	survey     blocks.Survey
	options    *Options
	store      *planStore
	batchLimit int

	workers []*worker // by ThreadID; all in one with Serial
	idle    []uint32  // worker numbers to use again
	exited  []uint32  // and those that will be, after this batch
	started uint32    // worker numbers handed out
	spawns  int       // in this batch

	blocks []plannedBlock // by the resolver's number
	owners []uint32       // for each number in this batch, the resolver's, or zero once it is freed
	spare  []uint32
	batch  uint32

	calls     uint64
	live      uint64
	firstTime int64
	phase     uint32
	active    []*worker
	ceiling   uint64 // the most that can be live in this phase
	pending   int    // ops in this phase

	plannedBatch
}

type worker struct {
	number  uint32
	flags   uint32
	ops     []op
	origins []origin
	freed   []uint32 // block numbers that only this worker may reuse in this phase
	net     int64    // bytes allocated less bytes freed in this phase
	high    int64
	time    int64
	place   uint32 // in planner.active, plus one
	first   uint32 // where its ops went in the batch
}

type plannedBlock struct {
	live          bool
	batch, number uint32 // its number in the latest batch that used it
	phase         uint32 // of the latest op on it
	worker        uint32 // its place in that phase
	index         uint32
	size          uint64
}

// An origin says which event an op came from. Only a plan for verifying has them.
type origin struct {
	position uint64
	thread   trace.ThreadID
	stack    trace.StackID
}

func makePlan(source *blocks.Source, s blocks.Survey, options *Options) (*planStore, error) {
	store, err := newPlanStore()
	if err != nil {
		return nil, err
	}
	p := &planner{survey: s, options: options, store: store, phase: 1, owners: []uint32{0}, batchLimit: batchOps}
	if s.Threads == 1 || options.Serial {
		p.batchLimit = cachedOps
	}
	_, err = source.Each(func(ops []blocks.Op) (err error) {
		for i := 0; i < len(ops) && err == nil; i++ {
			err = p.add(&ops[i])
		}
		return err
	})
	// Freeing what is left checks its contents.
	for id := 0; id < len(p.blocks) && options.Verify && err == nil; id++ {
		if b := p.blocks[id]; b.live {
			err = p.add(&blocks.Op{Kind: blocks.Free, Block: blocks.ID(id), Thread: 1, OldSize: b.size})
		}
	}
	if err = cmp.Or(err, p.endBatch(false)); err != nil {
		store.close()
		return nil, err
	}
	return store, nil
}

func (p *planner) add(o *blocks.Op) error {
	if o.Kind == blocks.RSS {
		return nil
	}
	thread := int(o.Thread)
	if p.options.Serial {
		thread = 0
	}
	p.workers = dense.Reach(p.workers, thread)
	w := p.workers[thread]
	if o.Kind == blocks.ThreadEnd {
		if w != nil && w.number != 0 { // worker 0 is the runner's main thread, as it was the program's
			p.activate(w)
			w.flags |= taskExits
			p.workers[thread], p.exited = nil, append(p.exited, w.number)
		}
		return p.makeRoom()
	}
	if w == nil {
		if w = p.newWorker(); w == nil {
			return fmt.Errorf("the trace has more than %d threads at once; replay it with --serial", maxWorkers)
		}
		p.workers[thread] = w
	}

	change := int64(o.Size - o.OldSize)
	if rise := w.net + change - w.high; rise > 0 && p.ceiling+uint64(rise) > p.survey.Peak+max(p.survey.Peak/50, 64<<10) {
		p.endPhase()
	}
	if w.net += change; w.net > w.high {
		p.ceiling += uint64(w.net - w.high)
		w.high = w.net
	}
	p.live += uint64(change)
	p.activate(w)
	p.emitCall(w, o)
	if p.calls++; p.calls == p.survey.PeakAt {
		return p.endBatch(true)
	}
	return p.makeRoom()
}

func (p *planner) makeRoom() error {
	const mostPerCall, mostSpawns = 4, 512
	if len(p.ops)+p.pending > p.batchLimit-mostPerCall || len(p.tasks)+len(p.active) >= batchTasks || p.spawns >= mostSpawns {
		return p.endBatch(false)
	}
	return nil
}

func (p *planner) newWorker() *worker {
	w := &worker{number: p.started, flags: taskSpawns, time: -1}
	if n := len(p.idle); n > 0 {
		w.number, p.idle = p.idle[n-1], p.idle[:n-1]
	} else if p.started++; p.started > maxWorkers {
		return nil
	}
	p.spawns++
	return w
}

func (p *planner) activate(w *worker) {
	if w.place == 0 {
		p.active = append(p.active, w)
		w.place = uint32(len(p.active))
	}
}

func (p *planner) emit(w *worker, o *blocks.Op, planned op) {
	if w.ops = append(w.ops, planned); p.options.Verify {
		w.origins = append(w.origins, origin{o.Position, o.Thread, o.Stack})
	}
	p.pending++
}

func (p *planner) emitCall(w *worker, o *blocks.Op) {
	if p.calls == 0 {
		p.firstTime = o.Time
	}
	if p.options.Speed > 0 && o.Time > w.time {
		w.time = o.Time
		p.emit(w, o, op{header: opSleep, size: uint64(float64(o.Time-p.firstTime) * 1000 / p.options.Speed)})
	}
	p.blocks = dense.Reach(p.blocks, int(o.Block))
	b, align := &p.blocks[o.Block], uint32(o.AlignShift)<<8
	if !b.live {
		b.live, b.batch, b.number = true, p.batch, p.newNumber(w)
		p.owners[b.number] = uint32(o.Block)
	} else if b.batch != p.batch {
		b.batch, b.number = p.batch, uint32(len(p.owners))
		p.owners, p.imports = append(p.owners, uint32(o.Block)), append(p.imports, transfer{b.number, uint32(o.Block)})
	} else if b.phase == p.phase && b.worker != w.place {
		p.active[b.worker-1].ops[b.index].header |= flagAwaited
		p.emit(w, o, op{header: opWait, block: b.worker - 1, size: uint64(b.index)})
	}
	b.phase, b.worker, b.index, b.size = p.phase, w.place, uint32(len(w.ops)), o.Size
	switch {
	case o.Kind == blocks.Realloc:
		p.emit(w, o, op{opRealloc | align, b.number, max(o.Size, 1)})
		p.emit(w, o, op{opOldSize, 0, o.OldSize})
	case o.Kind == blocks.Free || o.Kind == blocks.Forget:
		p.emit(w, o, op{opFree, b.number, o.OldSize})
		w.freed, p.owners[b.number], b.live = append(w.freed, b.number), 0, false
	case o.Zeroed:
		p.emit(w, o, op{opZeroed | align, b.number, o.Size})
	default:
		p.emit(w, o, op{opAlloc | align, b.number, o.Size})
	}
}

func (p *planner) newNumber(w *worker) uint32 {
	list := &w.freed
	if len(*list) == 0 {
		list = &p.spare
	}
	if n := len(*list); n > 0 {
		number := (*list)[n-1]
		*list = (*list)[:n-1]
		return number
	}
	p.owners = append(p.owners, 0)
	return uint32(len(p.owners) - 1)
}

func (p *planner) endPhase() {
	start, end := len(p.ops), uint32(len(p.tasks)+len(p.active))
	for _, w := range p.active {
		w.first = uint32(len(p.ops))
		p.tasks = append(p.tasks, task{w.number, w.flags, w.first, uint32(len(w.ops)), end})
		p.ops, p.origins = append(p.ops, w.ops...), append(p.origins, w.origins...)
		p.spare = append(p.spare, w.freed...)
	}
	for i := start; i < len(p.ops) && len(p.active) > 1; i++ {
		if o := &p.ops[i]; o.kind() == opWait {
			o.size += uint64(p.active[o.block].first)
		}
	}
	for _, w := range p.active {
		if cap(w.ops) > 2*batchOps/len(p.active) { // or each of 1,000 threads might keep a batch's worth
			w.ops, w.origins = nil, nil
		}
		*w = worker{number: w.number, ops: w.ops[:0], origins: w.origins[:0], freed: w.freed[:0], time: w.time}
	}
	p.active, p.pending, p.ceiling = p.active[:0], 0, p.live
	p.phase++
}

func (p *planner) endBatch(atPeak bool) error {
	if p.endPhase(); len(p.tasks) == 0 {
		return nil
	}
	for number, owner := range p.owners {
		if owner != 0 {
			p.exports = append(p.exports, transfer{uint32(number), owner})
		}
	}
	err := p.store.add(&p.plannedBatch, atPeak)
	p.plannedBatch = plannedBatch{p.tasks[:0], p.ops[:0], p.origins[:0], p.imports[:0], p.exports[:0]}
	p.owners, p.spare, p.spawns, p.batch = p.owners[:1], p.spare[:0], 0, p.batch+1
	p.idle, p.exited = append(p.idle, p.exited...), p.exited[:0]
	return err
}
