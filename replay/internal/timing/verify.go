package timing

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/replay/internal/check"
	"github.com/heaptape/heaptape/replay/internal/plan"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// A verifier turns what a runner saw back into events, in the order of their tickets, and checks
// them as it would a trace's.
type verifier struct {
	check.Checker
	planned []protocol.Op
	origins []plan.Origin
	tickets uint32 // handed out before this batch
	calls   uint64
}

// A ticketed is an event with its ticket, a number that the runner's threads draw in turn.
type ticketed struct {
	ticket uint32
	event  trace.Event
}

// verify gives each contender one run in which its results are checked.
func verify(source *blocks.Source, s blocks.Survey, contenders []*contender, options Options) error {
	stored, err := plan.Make(source, s, plan.Options{Serial: options.Serial, Verify: true})
	if err != nil {
		return err
	}
	defer stored.Close()
	for _, c := range contenders {
		if c.Error != "" {
			continue
		}
		v := &verifier{}
		_, err := pass{plan: stored, mode: protocol.ModeVerify, before: v.before, after: v.after}.run(c.command())
		if err != nil {
			c.Error = err.Error()
		}
		if err == nil || v.FaultCount() > 0 {
			faults, warnings := v.Describe(s.Catalog, symbols.Options{})
			c.Verified = &check.Verdict{Calls: v.calls, Processes: 1, Complete: err == nil, Text: s.Text,
				FaultCount: v.FaultCount(), Faults: faults, Warnings: append([]string{}, warnings...)}
		}
	}
	return nil
}

func (v *verifier) before(memory *protocol.Batch, origins []plan.Origin) {
	v.planned, v.origins = append(v.planned[:0], memory.Op[:memory.Ops]...), origins
}

func (v *verifier) after(memory *protocol.Batch) {
	var events []ticketed
	for i, planned := range v.planned {
		done, from := memory.Op[i], v.origins[i]
		if !planned.IsCall() {
			continue
		}
		e := trace.Event{Kind: trace.Memalign, Thread: from.Thread, Stack: from.Stack, Position: from.Position,
			Addr: done.Size, Size: planned.Size, Align: planned.Align()}
		release := ticketed{done.Block, e}
		release.event.Kind = trace.Free
		if planned.Kind() == protocol.OpRealloc {
			release.ticket, release.event.Addr = memory.Op[i+1].Block, memory.Op[i+1].Size
		}
		if planned.Kind() == protocol.OpFree || planned.Kind() == protocol.OpRealloc {
			events = append(events, release)
		}
		if planned.Kind() != protocol.OpFree {
			events = append(events, ticketed{done.Block, e})
		}
		v.calls++
		v.NoteDamage(&e, release.event.Addr, check.Damage{
			Changed:   done.Header&protocol.FlagChanged != 0,
			Lost:      done.Header&protocol.FlagNotCopied != 0,
			NotZeroed: done.Header&protocol.FlagNotZeroed != 0,
		})
	}
	slices.SortFunc(events, func(a, b ticketed) int { return cmp.Compare(a.ticket-v.tickets, b.ticket-v.tickets) })
	for i := range events {
		v.Check(1, &events[i].event)
	}
	v.tickets += uint32(len(events))
}
