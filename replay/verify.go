package replay

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
)

// A verifier turns what a runner saw back into events, in the order of their tickets, and checks
// them as it would a trace's.
type verifier struct {
	checker
	planned []op
	origins []origin
	tickets uint32 // handed out before this batch
	calls   uint64
}

type ticketed struct {
	ticket uint32
	event  trace.Event
}

func verify(source *blocks.Source, s blocks.Survey, contenders []*contender, options Options) error {
	options.Speed = 0
	plan, err := makePlan(source, s, &options)
	if err != nil {
		return err
	}
	defer plan.close()
	for _, c := range contenders {
		if c.Error != "" {
			continue
		}
		v := &verifier{}
		_, err := pass{plan: plan, mode: modeVerify, before: v.before, after: v.after}.run(c.command())
		if err != nil {
			c.Error = err.Error()
		}
		if err == nil || v.total > 0 {
			faults, warnings := v.describe(s.Catalog, symbols.Options{})
			c.Verified = &Verdict{OK: v.total == 0, Calls: v.calls, Processes: 1, Complete: err == nil, Positions: positions(s.Text),
				FaultCount: v.total, Faults: faults, Warnings: append([]string{}, warnings...)}
		}
	}
	return nil
}

func (v *verifier) before(memory *batchMemory, origins []origin) {
	v.planned, v.origins = append(v.planned[:0], memory.op[:memory.ops]...), origins
}

func (v *verifier) after(memory *batchMemory) {
	var events []ticketed
	for i, planned := range v.planned {
		done, from := memory.op[i], v.origins[i]
		if planned.kind() > opZeroed {
			continue
		}
		e := trace.Event{Kind: trace.Memalign, Thread: from.thread, Stack: from.stack, Position: from.position,
			Addr: done.size, Size: planned.size, Align: planned.align()}
		release := ticketed{done.block, e}
		release.event.Kind = trace.Free
		if planned.kind() == opRealloc {
			release.ticket, release.event.Addr = memory.op[i+1].block, memory.op[i+1].size
		}
		if planned.kind() == opFree || planned.kind() == opRealloc {
			events = append(events, release)
		}
		if planned.kind() != opFree {
			events = append(events, ticketed{done.block, e})
		}
		if v.calls++; done.header&flagChanged != 0 {
			v.add(found{kind: contentsChanged, at: callOf(&e, release.event.Addr)})
		}
		if done.header&flagNotCopied != 0 {
			v.add(found{kind: contentsLost, at: callOf(&e, e.Addr)})
		}
		if done.header&flagNotZeroed != 0 {
			v.add(found{kind: notZeroed, at: callOf(&e, e.Addr)})
		}
	}
	slices.SortFunc(events, func(a, b ticketed) int { return cmp.Compare(a.ticket-v.tickets, b.ticket-v.tickets) })
	for i := range events {
		v.check(1, &events[i].event)
	}
	v.tickets += uint32(len(events))
}
