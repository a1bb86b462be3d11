package capture

import (
	"cmp"
	"regexp"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
)

// This file measures each process's resident memory.

type usage struct {
	rss       uint64 // at the latest sample
	footprint trace.Footprint
}

// sampleRSS leaves out shared memory, so that our rings do not count.
func (c *collector) sampleRSS() {
	for _, p := range c.processes {
		if !c.isVisible(p) {
			continue
		}
		status := procfs.Status(p.pids.InProc)
		anonymous, files := status.Bytes("RssAnon"), status.Bytes("RssFile")
		if anonymous+files == 0 {
			continue
		}
		if rss := anonymous + files; rss != p.rss {
			c.growth.observeRSS(p.rss, rss)
			p.rss = rss
			c.merger.Insert(p.number, trace.Event{Kind: trace.RSS, Size: rss})
		}
		// The kernel's high-water mark catches a peak between samples.
		highest := status.Bytes("VmHWM")
		highest -= min(highest, files+status.Bytes("RssShmem"))
		p.footprint.PeakAnonymous = max(p.footprint.PeakAnonymous, anonymous, highest)
		if p.footprint.Samples == 0 {
			p.footprint.Allocator = allocatorOf(p.pids.InProc)
		}
		p.footprint.Samples++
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
	c.touches.endAll(p.id, cmp.Or(c.catalog.Process(p.id).End, c.clock.Now))
	if p.footprint.Samples > 0 {
		p.footprint.Process = p.id
		c.catalog.Footprints = append(c.catalog.Footprints, p.footprint)
	}
}
