package capture

import (
	"cmp"
	"regexp"
	"runtime"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/headroom"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/tunables"
)

// This file measures each process's resident memory, and notes its allocator and what that was told.

type usage struct {
	rss, highest, notAnonymous uint64 // at the latest sample

	footprint  trace.Footprint
	limitKnown bool
	variables  []string        // of its environment, that an allocator may read
	mallopts   []trace.Control // the latest for each parameter, for its forks
	residence
}

// inherit gives a fork what its parent had.
func (c *collector) inherit(p, parent *process, time int64) {
	p.patchState, p.variables, p.own = parent.patchState, parent.variables, slices.Clone(parent.own)
	for _, control := range parent.mallopts {
		control.Time = time
		c.noteControl(p, control)
	}
}

func (c *collector) noteVariable(p *process, variable string) {
	const most = 100
	if len(p.variables) < most {
		p.variables = append(p.variables, variable)
	}
}

func (c *collector) noteControl(p *process, control trace.Control) {
	const mostControls, mostParameters = 1 << 18, 32
	control.Process = p.id
	if control.Parameter != 0 && len(p.mallopts) < mostParameters {
		p.mallopts = append(slices.DeleteFunc(p.mallopts, func(old trace.Control) bool { return old.Parameter == control.Parameter }), control)
	}
	if control.Parameter == 0 && !c.measuresPages && c.spell == nil { // a week of them would serve no replay
		return
	} else if len(c.catalog.Controls) < mostControls {
		c.catalog.Controls = append(c.catalog.Controls, control)
	} else {
		c.warnings.add("only the first %d calls of mallopt and malloc_trim are in the trace, so a replay may keep more memory; record for less time", mostControls)
	}
}

func (c *collector) sampleRSS() {
	defer c.startCensuses()
	for _, p := range c.processes {
		if resident := c.sample(p); resident > 0 && c.measuresPages {
			c.considerCensus(p, resident)
		}
	}
}

const oldEnoughToGrow = 500_000 // µs

// sample leaves shared memory out of the trace, so that our rings do not count.
// It returns what is resident, with shared memory, or zero if the process cannot be seen.
func (c *collector) sample(p *process) uint64 {
	if !c.isVisible(p) {
		return 0
	}
	status := procfs.Status(p.pids.InProc)
	anonymous, files := status.Bytes("RssAnon"), status.Bytes("RssFile")
	if anonymous+files == 0 {
		return 0
	}
	if rss := anonymous + files; rss != p.rss {
		c.growth.observeRSS(p.rss, rss)
		p.rss = rss
		c.merger.Insert(p.number, trace.Event{Kind: trace.RSS, Size: rss})
	}
	// The kernel's high-water mark catches a peak between samples.
	highest, notAnonymous := status.Bytes("VmHWM"), files+status.Bytes("RssShmem")
	const steadyFiles = 8 << 20 // if they moved by more, the peak may have been theirs
	if highest > p.highest && max(notAnonymous, p.notAnonymous)-min(notAnonymous, p.notAnonymous) < steadyFiles {
		p.footprint.PeakAnonymous = max(p.footprint.PeakAnonymous, highest-min(highest, max(notAnonymous, p.notAnonymous)))
	}
	p.highest, p.notAnonymous = highest, notAnonymous
	p.footprint.PeakAnonymous = max(p.footprint.PeakAnonymous, anonymous)
	if p.footprint.Samples == 0 {
		p.footprint.Allocator = allocatorOf(p.pids.InProc)
	}
	p.footprint.Samples++
	if !p.limitKnown && c.clock.Now > c.catalog.Process(p.id).Start+oldEnoughToGrow {
		p.limitKnown = true
		if limit := headroom.Limit(int(p.pids.InProc)); limit != 0 {
			c.catalog.Limits = append(c.catalog.Limits, trace.Limit{Process: p.id, Bytes: limit})
		}
	}
	return anonymous + notAnonymous
}

// lookLast comes while an exiting process waits.
func (c *collector) lookLast(p *process) {
	if resident := c.sample(p); resident > 0 && c.measuresPages {
		c.touches.look(p.id, p.pids.InProc)
		c.takeLastCensus(p, resident)
	}
}

func (c *collector) lookAtLargeBlocks() (growing bool) {
	for _, p := range c.processes {
		if c.isVisible(p) {
			growing = c.touches.look(p.id, p.pids.InProc) || growing
		}
	}
	return growing
}

var allocatorLibrary = regexp.MustCompile(`/lib(jemalloc|mimalloc|tcmalloc)[^/]*\.so`)

// allocatorOf goes by the libraries that a process has loaded.
func allocatorOf(pid uint32) string {
	regions := procfs.FileRegions(int(pid))
	if len(regions) == 0 {
		return ""
	}
	for _, region := range regions {
		if found := allocatorLibrary.FindStringSubmatch(region.Path); found != nil {
			return found[1]
		}
	}
	return "glibc"
}

// closeBooks puts what has been measured of a process into the catalog.
func (c *collector) closeBooks(p *process) {
	c.closeScans(p)
	c.closePerfMap(p)
	c.touches.endAll(p.id, cmp.Or(c.catalog.Process(p.id).End, c.clock.Now))
	if p.footprint.Samples > 0 {
		if p.hasOwnAllocator {
			p.footprint.Allocator = p.patchedName
		}
		if p.isLinkedIn {
			p.footprint.Linkage = trace.LinkedIn
		}
		p.censuses.Close(&c.catalog)
		p.footprint.Process, p.footprint.CPUs = p.id, uint32(runtime.NumCPU())
		p.footprint.PeakHeap = p.censuses.PeakHeap(p.footprint.PeakAnonymous)
		p.footprint.Settings = tunables.Read(p.footprint.Allocator, p.variables)
		c.catalog.Footprints = append(c.catalog.Footprints, p.footprint)
	}
}
