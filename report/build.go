package report

import (
	"cmp"
	"fmt"
	"io"
	"math/bits"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/blocks"
)

// rules fills in the defaults.
func (o Options) rules() (config core.Config, pageSize uint64, err error) {
	config, pageSize = o.Smalloc, cmp.Or(o.PageSize, 4096)
	if bits.OnesCount64(pageSize) != 1 || pageSize < 4096 || pageSize > 1<<20 {
		return config, 0, fmt.Errorf("the page size must be a power of two from 4 KiB to 1 MiB, not %d", pageSize)
	}
	if config.Grower == nil {
		grower := core.DefaultGrower(pageSize)
		config.Grower = &grower
	}
	_, err = core.NewModel(config)
	return config, pageSize, err
}

// Build reads a trace in any format that [trace.NewReader] takes, and reports on one process.
func Build(file io.ReadSeeker, options Options) (*Report, error) {
	if options.Top < 0 {
		return nil, fmt.Errorf("cannot list %d call sites", options.Top)
	}
	config, pageSize, err := options.rules()
	if err != nil {
		return nil, err
	}
	source, err := options.open(file)
	if err != nil {
		return nil, err
	}
	a := &analysis{grower: *config.Grower, cells: make([]cell, 1)}
	a.model, _ = core.NewModel(config)
	a.classes.layout, a.classes.footprint = config.Layout, newFootprint(pageSize)
	a.growers.chains = map[chainKey]uint64{}
	outcome, err := source.Each(a.fold)
	if err != nil {
		return nil, err
	}

	r := &Report{
		Process: processOf(outcome.Process), OtherProcesses: []Process{},
		Smalloc: Rules{config.Layout.String(), pageSize, config.Grower.Threshold, append([]uint64{}, config.Grower.Targets...)},
		cells:   a.cells[1:], outcome: outcome, names: options.symbols(outcome),
	}
	for _, other := range outcome.Others {
		r.OtherProcesses = append(r.OtherProcesses, processOf(other))
	}
	total := a.finish()
	r.Summary = a.summarise(total, outcome)
	sites, top := newSiteIndex(r.cells, r.names), cmp.Or(options.Top, 10)
	r.sites = sites
	r.Sites = Sites{
		Peak:  sites.top(top, func(u *Usage) rank { return rank{u.PeakBytes} }),
		Count: sites.top(top, func(u *Usage) rank { return rank{u.Allocs + u.Reallocs} }),
		Leaks: sites.top(top, func(u *Usage) rank { return rank{u.LeakedBytes, u.LeakedBlocks} }),
		Waste: sites.top(top, func(u *Usage) rank { return rank{u.PeakWasteBytes, u.WasteBytes} }),
	}
	r.Growers = a.growers.result(total, sites, top)
	r.Classes = a.classes.result(r.cells)
	r.Exhaustion = a.classes.exhaustion(r.Classes, func(i incidents) *Incident {
		if i.count == 0 {
			return nil
		}
		stack, _ := sites.stack(i.first.Stack)
		return &Incident{i.first.Time, i.first.Position, blocks.TID(outcome.Catalog, i.first.Thread),
			outcome.Catalog.Thread(i.first.Thread).Name, i.first.Size, i.class, stack}
	})
	r.Timeline = a.timeline.result(a, r.Classes)
	outcome.Warnings = append(outcome.Warnings, r.countCuts()...)
	r.Warnings = append(append([]string{}, outcome.Warnings...), r.names.Warnings()...)
	r.Findings = r.findings()
	return r, nil
}

// finish closes the books on the blocks that are still live, and sums the cells.
func (a *analysis) finish() (total Usage) {
	for i := range a.blocks {
		if b := &a.blocks[i]; b.cell != 0 && b.growth != 0 {
			a.growers.end(b, a.cells[b.cell].class)
		}
	}
	for i := range a.cells {
		c := &a.cells[i]
		c.settle(a.peaks)
		c.PeakBytes, c.PeakBlocks, c.PeakWasteBytes = c.atPeak.bytes, c.atPeak.blocks, c.atPeak.waste
		c.LeakedBytes, c.LeakedBlocks = c.live.bytes, c.live.blocks
		total.add(&c.Usage)
	}
	return total
}

func (a *analysis) summarise(total Usage, outcome *blocks.Outcome) Summary {
	s := a.summary
	s.Allocs, s.Reallocs, s.AllocatedBytes = total.Allocs, total.Reallocs, total.AllocatedBytes
	s.PeakBlocks, s.LeakedBytes, s.LeakedBlocks = total.PeakBlocks, total.LeakedBytes, total.LeakedBlocks
	s.ShortLivedBlocks, s.WasteBytes, s.PeakWasteBytes = total.ShortLivedBlocks, total.WasteBytes, total.PeakWasteBytes
	s.FailedCalls, s.UnseenBlocks, s.Complete = outcome.FailedCalls, outcome.Inherited+outcome.Unknown, outcome.Complete
	s.ResidentBytes, s.PageTableBytes = a.classes.footprint.resident(), a.classes.footprint.pageTables()
	s.Duration = a.timeline.last - a.timeline.start
	return s
}

func processOf(p blocks.Process) Process {
	ending := map[trace.Ending]string{trace.Exited: "exit", trace.Signaled: "signal", trace.Replaced: "exec"}[p.Ending]
	return Process{p.PID, append([]string{}, p.Command...), p.Events, cmp.Or(ending, "unknown"), p.Status}
}
