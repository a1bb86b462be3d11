package timing

import (
	"cmp"
	"slices"

	"github.com/heaptape/heaptape/replay/internal/plan"
	"github.com/heaptape/heaptape/replay/internal/protocol"
)

// race makes all the runs. Each round starts with the next contender, so that a drift in the
// machine's speed falls on all alike.
func race(contenders, baselines []*contender, template pass, options Options) {
	all, rounds := slices.Concat(contenders, baselines), max(options.Runs, 1)
	paced := options.Speed > 0
	total := rounds
	if options.Latency && !paced {
		total++
	}
	for round := range total {
		for i := range all {
			if options.Progress != nil {
				options.Progress(round*len(all)+i, total*len(all))
			}
			c, p := all[(round+i)%len(all)], template
			if c.Error != "" {
				continue
			}
			if c.baseline == nil {
				p.touch = protocol.TouchNone
			}
			if paced || round == rounds {
				c.calls = cmp.Or(c.calls, &latencies{})
				p.mode, p.after = protocol.ModeLatency, c.calls.add
			}
			if paced && c.baseline == nil {
				p.before = skipSleeps
			}
			if m, err := p.run(c.command()); err != nil {
				c.Error = err.Error()
			} else if round < rounds {
				c.runs = append(c.runs, m)
			}
		}
	}
}

func skipSleeps(memory *protocol.Batch, _ []plan.Origin) {
	for i := range memory.Op[:memory.Ops] {
		if o := &memory.Op[i]; o.Kind() == protocol.OpSleep {
			o.Size = 0
		}
	}
}
