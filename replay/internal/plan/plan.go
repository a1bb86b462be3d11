// Package plan turns a trace's operations into batches that a runner can carry out with no
// look-ups, and stores them.
package plan

import (
	"cmp"
	"fmt"
	"math"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// Options says what a plan is for.
type Options struct {
	Serial bool    // one worker makes all the calls
	Speed  float64 // if above zero, sleeps keep the recorded gaps, divided by this
	Verify bool    // ops have origins, and what is live at the end is freed
	Sparse bool    // a block is written only as far as the program wrote it
}

// A slot is a block's number within one batch: its place in the runner's table.
type slot uint32

// A planner cuts the operations into phases and batches.
//
// Within a phase, threads drift freely, but for waiting on each other's blocks. A phase ends before
// any interleaving of it could take the heap more than 2% (or 64 KiB) past the recorded peak, and
// one ends exactly at that peak. So the replay reaches the peak, and stays within that of it.
type planner struct {
	survey     blocks.Survey
	options    Options
	store      *Store
	batchLimit int

	workers []*worker           // by ThreadID; all in one with Serial
	first   *worker             // number 0
	idle    []protocol.WorkerID // worker numbers to use again
	exited  []protocol.WorkerID // and those that will be, after this batch
	started protocol.WorkerID   // worker numbers handed out
	main    trace.ThreadID      // the process's first thread, which gets worker 0; zero if it made no call
	exiting bool                // some worker has exited, and no phase has waited for that
	follows bool                // this phase does
	spawns  int                 // in this batch

	blocks []plannedBlock // by blocks.ID
	owners []blocks.ID    // by slot; zero once the block is freed
	spare  []slot         // freed in earlier phases
	batch  uint32

	calls     uint64
	live      uint64
	nextTick  int64 // when the allocator's clock is next set
	batchTime int64 // when this batch's first call was recorded
	phase     uint32
	active    []*worker
	ceiling   uint64 // the most that can be live in this phase
	pending   int    // ops in this phase

	Batch
}

// A worker is the plan for one of the runner's threads, in the current phase.
type worker struct {
	number  protocol.WorkerID
	flags   uint32
	ops     []protocol.Op
	origins []Origin
	freed   []slot // those that only this worker may reuse in this phase
	net     int64  // bytes allocated less bytes freed in this phase
	high    int64  // the most that net has been
	time    int64  // of its latest sleep
	place   uint32 // in planner.active, plus one
	first   uint32 // where its ops went in the batch
}

type plannedBlock struct {
	live   bool
	sparse bool   // only a part has been written
	batch  uint32 // the latest that used it
	number slot   // in that batch
	phase  uint32 // of the latest op on it
	worker uint32 // its place in that phase
	index  uint32 // of that op, among the worker's
	size   uint64
}

// An Origin says which event an op came from. Only a plan for verifying has them.
type Origin struct {
	Position uint64
	Thread   trace.ThreadID
	Stack    trace.StackID
}

// Make reads the source once. The caller closes the store.
func Make(source *blocks.Source, s blocks.Survey, options Options) (*Store, error) {
	store, err := newPlanStore()
	if err != nil {
		return nil, err
	}
	p := &planner{survey: s, options: options, store: store, phase: 1, owners: []blocks.ID{0}, batchLimit: protocol.BatchOps}
	p.first = &worker{flags: protocol.TaskSpawns, time: -1}
	if !options.Serial {
		p.reserveMain()
	}
	if s.Threads == 1 || options.Serial {
		p.batchLimit = protocol.CachedOps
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
	err = cmp.Or(err, p.endBatch(false))
	if err != nil {
		store.Close()
		return nil, err
	}
	store.End = s.End
	return store, nil
}

// reserveMain keeps the runner's main thread for the program's, as allocators treat that one specially.
func (p *planner) reserveMain() {
	for i, thread := range p.survey.Catalog.Threads {
		if thread.Process == p.survey.Process.ID && thread.TID != 0 && thread.TID == p.survey.Process.PID {
			p.main, p.started = trace.ThreadID(i+1), 1
			return
		}
	}
}

func (p *planner) add(o *blocks.Op) error {
	if o.Kind == blocks.End && p.options.Speed > 0 { // an allocator's timers run on while the program idles
		p.activate(p.first)
		p.keepPace(p.first, o)
	}
	if !o.Kind.HasBlock() && o.Kind != blocks.ThreadEnd && o.Kind != blocks.Control {
		return nil
	}
	if err := p.keepTime(o.Time); err != nil {
		return err
	} else if o.Kind == blocks.Control {
		return p.control(o)
	}
	thread := int(o.Thread)
	if p.options.Serial {
		thread = 0
	}
	p.workers = dense.Reach(p.workers, thread)
	w := p.workers[thread]
	if o.Kind == blocks.ThreadEnd {
		p.exit(thread)
		return p.makeRoom()
	}
	isNew := w == nil
	if isNew {
		p.awaitExits() // so that the new thread can take over an arena or a cache, as it did
		w = p.newWorker(o.Thread)
		if w == nil {
			return fmt.Errorf("the trace has more than %d threads at once; replay it with --serial", protocol.MaxWorkers)
		}
		p.workers[thread] = w
	}

	change := int64(o.Size - o.OldSize)
	if rise := w.net + change - w.high; rise > 0 && p.ceiling+uint64(rise) > p.survey.Peak+max(p.survey.Peak/50, 64<<10) {
		p.endPhase()
	}
	w.net += change
	if w.net > w.high {
		p.ceiling += uint64(w.net - w.high)
		w.high = w.net
	}
	p.live += uint64(change)
	p.activate(w)
	p.emitCall(w, o)
	p.calls++
	if isNew { // arenas and slabs go to threads in the order of their first calls
		p.endPhase()
	}
	if last := p.survey.LastCalls; thread < len(last) && last[thread] == p.calls {
		p.exit(thread)
	}
	if p.calls == p.survey.PeakAt {
		return p.endBatch(true)
	}
	return p.makeRoom()
}

// keepTime ends a batch that has lasted long. Memory is measured between batches, and this way its
// mean follows the recorded time, idle spells included.
func (p *planner) keepTime(now int64) (err error) {
	const fewestBatches, shortest = 64, 5000
	if now-p.batchTime > max((p.survey.End-p.survey.Start)/fewestBatches, shortest) {
		err = p.endBatch(false)
	}
	if p.pending+len(p.Ops) == 0 {
		p.batchTime = max(now, p.survey.Start)
	}
	return err
}

// control has a call of mallopt or malloc_trim made while no other thread is at work.
func (p *planner) control(o *blocks.Op) error {
	if p.options.Verify {
		return nil
	}
	parameter, value := o.Control()
	if parameter == 0 && uint64(value) > math.MaxInt32 {
		value = math.MaxInt32
	}
	shared := p.survey.Threads > 1 && !p.options.Serial
	if shared {
		p.endPhase()
	}
	p.activate(p.first)
	p.keepPace(p.first, o)
	p.emit(p.first, o, protocol.Op{Header: protocol.OpControl, Size: uint64(parameter)<<32 | uint64(uint32(value))})
	if shared {
		p.endPhase()
	}
	return p.makeRoom()
}

// awaitExits starts a phase that waits until the workers which have exited are wholly gone.
func (p *planner) awaitExits() {
	if p.exiting {
		p.endPhase()
		p.exiting, p.follows = false, true
	}
}

func (p *planner) exit(thread int) {
	if w := p.workers[thread]; w != nil && w.number != 0 { // worker 0 is the runner's main thread, as it was the program's
		p.awaitExits() // the arena that is given up last is handed on first
		p.activate(w)
		w.flags |= protocol.TaskExits
		p.workers[thread], p.exited, p.exiting = nil, append(p.exited, w.number), true
	}
}

// makeRoom ends the batch if another call might not fit.
func (p *planner) makeRoom() error {
	const mostPerCall, mostSpawns = 6, 512
	if len(p.Ops)+p.pending > p.batchLimit-mostPerCall || len(p.Tasks)+len(p.active) >= protocol.BatchTasks || p.spawns >= mostSpawns {
		return p.endBatch(false)
	}
	return nil
}

func (p *planner) newWorker(thread trace.ThreadID) *worker {
	if thread == p.main || p.started == 0 {
		p.started = max(p.started, 1)
		return p.first
	}
	w := &worker{number: p.started, flags: protocol.TaskSpawns, time: -1}
	if n := len(p.idle); n > 0 {
		w.number, p.idle = p.idle[n-1], p.idle[:n-1]
	} else if p.started == protocol.MaxWorkers {
		return nil
	} else {
		p.started++
	}
	p.spawns++
	return w
}

// activate gives a worker a task in this phase.
func (p *planner) activate(w *worker) {
	if w.place == 0 {
		p.active = append(p.active, w)
		w.place = uint32(len(p.active))
	}
}

func (p *planner) emit(w *worker, o *blocks.Op, planned protocol.Op) {
	w.ops = append(w.ops, planned)
	if p.options.Verify {
		w.origins = append(w.origins, Origin{o.Position, o.Thread, o.Stack})
	}
	p.pending++
}

func (p *planner) keepPace(w *worker, o *blocks.Op) {
	const tick = 1000
	if p.options.Speed != 1 && !p.options.Verify && o.Time >= p.nextTick && p.survey.End > p.survey.Start {
		p.nextTick = o.Time + tick
		p.emit(w, o, protocol.Op{Header: protocol.OpClock, Size: uint64(max(0, o.Time-p.survey.Start)) * 1000})
	}
	if p.options.Speed > 0 && o.Time > w.time {
		w.time = o.Time
		p.emit(w, o, protocol.Op{Header: protocol.OpSleep, Size: uint64(float64(max(0, o.Time-p.survey.Start)) * 1000 / p.options.Speed)})
	}
}

func (p *planner) emitCall(w *worker, o *blocks.Op) {
	p.keepPace(w, o)
	p.blocks = dense.Reach(p.blocks, int(o.Block))
	b, details := &p.blocks[o.Block], uint32(o.AlignShift)<<8
	sparse := p.options.Sparse && o.Sparseness != 0 && !o.Kind.Ends()
	completes := b.sparse && o.Kind == blocks.Realloc // the runner would write only the part that is new
	if sparse || completes {
		details |= protocol.FlagSparse
	}
	if !b.live {
		b.live, b.batch, b.number = true, p.batch, p.newNumber(w)
		p.owners[b.number] = o.Block
	} else if b.batch != p.batch {
		b.batch, b.number = p.batch, slot(len(p.owners))
		p.owners, p.Imports = append(p.owners, o.Block), append(p.Imports, transfer{b.number, o.Block})
	} else if b.phase == p.phase && b.worker != w.place {
		p.active[b.worker-1].ops[b.index].Header |= protocol.FlagAwaited
		p.emit(w, o, protocol.Op{Header: protocol.OpWait, Block: b.worker - 1, Size: uint64(b.index)})
	}
	b.phase, b.worker, b.index, b.size = p.phase, w.place, uint32(len(w.ops)), o.Size
	switch {
	case o.Kind == blocks.Realloc:
		p.emit(w, o, protocol.Op{Header: protocol.OpRealloc | details, Block: uint32(b.number), Size: max(o.Size, 1)})
		p.emit(w, o, protocol.Op{Header: protocol.OpOldSize, Size: o.OldSize})
	case o.Kind.Ends():
		p.emit(w, o, protocol.Op{Header: protocol.OpFree, Block: uint32(b.number), Size: o.OldSize})
		w.freed, p.owners[b.number], b.live = append(w.freed, b.number), 0, false
	case o.Zeroed:
		p.emit(w, o, protocol.Op{Header: protocol.OpZeroed | details, Block: uint32(b.number), Size: o.Size})
	default:
		p.emit(w, o, protocol.Op{Header: protocol.OpAlloc | details, Block: uint32(b.number), Size: o.Size})
	}
	b.sparse = sparse
	if sparse || completes {
		b.index = uint32(len(w.ops))
		p.emit(w, o, protocol.Op{Header: protocol.OpTouch, Block: uint32(b.number), Size: o.Written()})
	}
}

func (p *planner) newNumber(w *worker) slot {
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
	return slot(len(p.owners) - 1)
}

func (p *planner) endPhase() {
	start, end := len(p.Ops), uint32(len(p.Tasks)+len(p.active))
	if p.follows && len(p.active) > 0 {
		p.active[0].flags |= protocol.TaskFollows
		p.follows = false
	}
	for _, w := range p.active {
		w.first = uint32(len(p.Ops))
		p.Tasks = append(p.Tasks, protocol.Task{
			Worker: w.number, Flags: w.flags, First: w.first, Count: uint32(len(w.ops)), PhaseEnd: end,
		})
		p.Ops, p.Origins = append(p.Ops, w.ops...), append(p.Origins, w.origins...)
		p.spare = append(p.spare, w.freed...)
	}
	for i := start; i < len(p.Ops) && len(p.active) > 1; i++ {
		if o := &p.Ops[i]; o.Kind() == protocol.OpWait {
			o.Size += uint64(p.active[o.Block].first)
		}
	}
	for _, w := range p.active {
		if cap(w.ops) > 2*protocol.BatchOps/len(p.active) { // or each of 1,000 threads might keep a batch's worth
			w.ops, w.origins = nil, nil
		}
		*w = worker{number: w.number, ops: w.ops[:0], origins: w.origins[:0], freed: w.freed[:0], time: w.time}
	}
	p.active, p.pending, p.ceiling = p.active[:0], 0, p.live
	p.phase++
}

func (p *planner) endBatch(atPeak bool) error {
	p.endPhase()
	if len(p.Tasks) == 0 {
		return nil
	}
	for number, owner := range p.owners {
		if owner != 0 {
			p.Exports = append(p.Exports, transfer{slot(number), owner})
		}
	}
	err := p.store.add(&p.Batch, atPeak, p.batchTime)
	p.Batch = Batch{p.Tasks[:0], p.Ops[:0], p.Origins[:0], p.Imports[:0], p.Exports[:0]}
	p.owners, p.spare, p.spawns, p.batch = p.owners[:1], p.spare[:0], 0, p.batch+1
	p.idle, p.exited = append(p.idle, p.exited...), p.exited[:0]
	p.exiting = false // the runner waits for them after each batch
	return err
}
