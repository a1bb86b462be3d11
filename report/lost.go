package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

// Lost is what a scan of the process's memory found. The four kinds, with what was suppressed, add up to
// what was live then.
type Lost struct {
	Reach                  // of all the sites
	RuntimeBytes    uint64 `json:"runtime_bytes"`    // that the C and C++ libraries keep for themselves, such as stdio's buffers
	SuppressedBytes uint64 `json:"suppressed_bytes"` // lost, but matched by Options.Suppress
	Time            int64  `json:"time_us"`          // of the scan
	Partial         bool   `json:"partial"`          // blocks from before the recording were not judged, and counted as roots
	Sites           []Fate `json:"sites"`            // that have lost blocks, the largest first
	ReachableSites  []Fate `json:"reachable_sites"`  // the largest first
}

// Reach divides some live blocks by whether the program can get to them.
type Reach struct {
	DirectBytes     uint64 `json:"direct_bytes"`     // nothing points to these
	DirectBlocks    uint64 `json:"direct_blocks"`    // likewise
	IndirectBytes   uint64 `json:"indirect_bytes"`   // only lost blocks point to these
	IndirectBlocks  uint64 `json:"indirect_blocks"`  // likewise
	ReachableBytes  uint64 `json:"reachable_bytes"`  // the program can still get to these
	ReachableBlocks uint64 `json:"reachable_blocks"` // likewise
}

func (r Reach) lostBytes() uint64  { return r.DirectBytes + r.IndirectBytes }
func (r Reach) lostBlocks() uint64 { return r.DirectBlocks + r.IndirectBlocks }

func (r *Reach) add(v trace.Verdict) {
	switch v.State {
	case trace.DirectlyLost:
		r.DirectBytes, r.DirectBlocks = r.DirectBytes+v.Bytes, r.DirectBlocks+v.Blocks
	case trace.IndirectlyLost:
		r.IndirectBytes, r.IndirectBlocks = r.IndirectBytes+v.Bytes, r.IndirectBlocks+v.Blocks
	case trace.Reachable:
		r.ReachableBytes, r.ReachableBlocks = r.ReachableBytes+v.Bytes, r.ReachableBlocks+v.Blocks
	}
}

// A Fate is what became of one call site's blocks.
type Fate struct {
	Function string  `json:"function"` // demangled, or module+offset if it has no name
	Reach            // of all its stacks
	Stack    []Frame `json:"stack"`   // the heaviest by the measure of its list, from the site outwards
	HeldBy   *Path   `json:"held_by"` // what holds most of that stack's blocks; nil if nothing does, or that was not kept
}

// A Path leads to some blocks.
type Path struct {
	// Kind is "global", "thread_local", "mapping", "stack", "register", "other", or "lost" for a lost block.
	Kind    string   `json:"kind"`
	Root    string   `json:"root"`    // where it starts, in words that name the variable or the thread
	Through []string `json:"through"` // the call sites of the blocks on the way, from the root
	Bytes   uint64   `json:"bytes"`   // that are held in this way
}

func isLost(v trace.Verdict) bool {
	return v.State == trace.DirectlyLost || v.State == trace.IndirectlyLost
}

// lastScans returns the number of each process's. A scan that failed does not replace one that did not.
func (r *Report) lastScans() map[trace.ProcessID]uint32 {
	last := map[trace.ProcessID]uint32{}
	for i, scan := range r.outcome.Catalog.Scans {
		if scan.Extent != trace.NotScanned && (r.options.To == 0 || scan.Time <= r.options.To.Microseconds()) {
			last[scan.Process] = uint32(i + 1)
		}
	}
	return last
}

// Unscanned says why [ProcessUsage.LostBytes] may be too low for the processes that match the options.
func (r *Report) Unscanned() (reasons []string) {
	scans := r.outcome.Catalog.Scans
	if len(scans) == 0 {
		return []string{"the recording was made without --find-leaks"}
	}
	failed := map[trace.ProcessID]bool{}
	for _, scan := range scans {
		failed[scan.Process] = scan.Extent == trace.NotScanned
	}
	for _, p := range r.Processes {
		if p.Matches && p.LeakedBlocks > 0 && (failed[trace.ProcessID(p.ID)] || p.LostBytes == nil && !r.wasReplaced(p)) && len(reasons) < 3 {
			reasons = append(reasons, fmt.Sprintf("%v was not scanned", p))
		}
	}
	return reasons
}

func (r *Report) describeLost() {
	r.Suppressed, r.rules = []Suppressed{}, map[symbols.Frame]*Suppression{}
	catalog, last := r.outcome.Catalog, r.lastScans()
	r.verdicts = map[trace.ProcessID][]trace.Verdict{}
	for _, v := range catalog.Verdicts {
		if process := catalog.Scans[v.Scan-1].Process; last[process] == v.Scan {
			r.verdicts[process] = append(r.verdicts[process], v)
		}
	}
	var described []trace.Verdict
	for i := range r.Processes {
		p := &r.Processes[i]
		number, scanned := last[trace.ProcessID(p.ID)]
		if !scanned {
			continue
		}
		kept, suppressed := r.unsuppressed(p, r.verdicts[trace.ProcessID(p.ID)])
		var reach Reach
		for _, v := range kept {
			reach.add(v)
		}
		p.LostBytes = new(reach.lostBytes())
		if scan := catalog.Scans[number-1]; p.Described {
			r.Lost = cmp.Or(r.Lost, &Lost{})
			r.Lost.Time, r.Lost.Partial = max(r.Lost.Time, scan.Time), r.Lost.Partial || scan.Extent != trace.WholeHeap
			r.Lost.SuppressedBytes += suppressed
			described = append(described, kept...)
		}
	}
	if r.Lost != nil {
		r.listFates(described)
	}
	if r.Lost != nil && (r.options.From != 0 || r.options.Thread != "") {
		r.doubts = append(r.doubts, "the lost and reachable bytes are those of the whole process, as a scan knows no times or threads")
	}
}

// unsuppressed drops a lost block if a rule matches it, or the directly lost one that holds it.
func (r *Report) unsuppressed(p *ProcessUsage, all []trace.Verdict) (kept []trace.Verdict, suppressed uint64) {
	for _, v := range all {
		var rule *Suppression
		if isLost(v) {
			rule = r.ruleFor(v.Stack)
		}
		if rule == nil && v.State == trace.IndirectlyLost && len(v.Chain) > 0 {
			rule = r.ruleFor(trace.StackID(v.Chain[0]))
		}
		if rule == nil {
			kept = append(kept, v)
			continue
		}
		count := r.suppress(p, rule)
		count.Bytes, count.Blocks, suppressed = count.Bytes+v.Bytes, count.Blocks+v.Blocks, suppressed+v.Bytes
	}
	return kept, suppressed
}

func (r *Report) listFates(verdicts []trace.Verdict) {
	bySite, sums := map[string][]trace.Verdict{}, map[string]*Reach{}
	r.lostByStack = map[trace.StackID]uint64{}
	for _, v := range verdicts {
		if v.State == trace.Runtimes {
			r.Lost.RuntimeBytes += v.Bytes
			continue
		} else if isLost(v) {
			r.lostByStack[v.Stack] += v.Bytes
		}
		function := r.sites.function(v.Stack)
		bySite[function], sums[function] = append(bySite[function], v), cmp.Or(sums[function], &Reach{})
		sums[function].add(v)
		r.Lost.add(v)
	}
	list := func(measure func(Reach) rank, most int) []Fate {
		fates, of := []Fate{}, func(v trace.Verdict) rank { var one Reach; one.add(v); return measure(one) }
		for _, function := range slices.SortedFunc(maps.Keys(sums), func(a, b string) int {
			return cmp.Or(measure(*sums[a]).compare(measure(*sums[b])), cmp.Compare(a, b))
		}) {
			if len(fates) == most || measure(*sums[function]) == (rank{}) {
				break
			}
			heaviest := slices.MinFunc(bySite[function], func(a, b trace.Verdict) int { return of(a).compare(of(b)) })
			stack, _ := r.sites.stack(heaviest.Stack)
			fates = append(fates, Fate{function, *sums[function], stack, r.pathOf(heaviest)})
		}
		return fates
	}
	r.Lost.Sites = list(func(x Reach) rank { return rank{x.lostBytes(), x.lostBlocks()} }, r.sites.listed)
	r.Lost.ReachableSites = list(func(x Reach) rank { return rank{x.ReachableBytes, x.ReachableBlocks} }, r.sites.listed)
}

func (r *Report) pathOf(v trace.Verdict) *Path {
	var sites []string
	for _, stack := range v.Chain {
		sites = append(sites, r.sites.function(trace.StackID(stack)))
	}
	c := &Path{Kind: "other", Root: "memory that is not in the trace", Bytes: v.HeldBytes}
	switch {
	case v.State == trace.IndirectlyLost && len(sites) > 0:
		c.Kind, c.Root, c.Bytes, sites = "lost", "a lost block of "+symbols.Abbreviate(sites[0]), v.Bytes, nil
	case v.Root == 0:
		return nil
	case v.Root == trace.Global:
		c.Kind, c.Root = "global", "the global "+symbols.Readable(v.RootName)
	case v.Root == trace.ThreadLocal:
		c.Kind, c.Root = "thread_local", "a thread-local variable of thread "+v.RootName
	case v.Root == trace.ThreadStack:
		c.Kind, c.Root = "stack", "the stack of thread "+v.RootName
	case v.Root == trace.Register:
		c.Kind, c.Root = "register", "a register of thread "+v.RootName
	case v.Root == trace.OwnMapping && len(sites) > 0:
		c.Kind, c.Root = "mapping", "a mapping"
		if sites[0] != noStack {
			c.Root += " made by " + symbols.Abbreviate(sites[0])
		}
		sites = sites[1:]
	}
	c.Through = append([]string{}, slices.Compact(sites)...)
	return c
}

// countUnscanned counts the processes of a sum that ended with blocks that no scan has judged.
func (r *Report) countUnscanned() (count int) {
	for _, p := range r.Processes {
		if p.Described && p.LeakedBlocks > 0 && p.LostBytes == nil && !r.wasReplaced(p) {
			count++
		}
	}
	return count
}

func (r *Report) wasReplaced(p ProcessUsage) bool {
	return r.outcome.Catalog.Process(trace.ProcessID(p.ID)).Ending == trace.Replaced
}

func (r *Report) lostFindings() (found []string) {
	if l := r.Lost; l != nil && l.lostBlocks() > 0 && l.lostBytes() == 0 {
		found = append(found, fmt.Sprintf("No bytes are lost, but for the allocator's overhead on %s of size zero, as from %s.",
			units.Plural(l.lostBlocks(), "block"), symbols.SiteName(l.Sites[0].Function, l.Sites[0].Stack)))
	} else if l != nil && l.lostBlocks() > 0 {
		worst := l.Sites[0]
		found = append(found, fmt.Sprintf("%s in %s is lost: the program has no way left to reach it; %s allocated %s of that.",
			units.Bytes(l.lostBytes()), units.Plural(l.lostBlocks(), "block"), symbols.SiteName(worst.Function, worst.Stack), units.Percent(worst.lostBytes(), l.lostBytes())))
	} else if l != nil && l.SuppressedBytes > 0 {
		found = append(found, fmt.Sprintf("No block is lost, apart from %s that is suppressed.", units.Bytes(l.SuppressedBytes)))
	} else if l != nil {
		found = append(found, "No block is lost.")
	}
	if unscanned := r.countUnscanned(); r.Lost != nil && unscanned > 0 {
		found[0] = fmt.Sprintf("The scans left out %s of %s, which may have lost blocks; the warnings say why. Of the rest: %s",
			units.Count(unscanned), units.Plural(len(r.Processes), "process"), found[0])
	}
	others := slices.DeleteFunc(slices.Clone(r.Processes), func(p ProcessUsage) bool { return p.Described || p.LostBytes == nil || *p.LostBytes == 0 })
	if len(others) > 0 && !r.options.selection().NamesProcess() {
		worst := slices.MaxFunc(others, func(a, b ProcessUsage) int { return cmp.Compare(*a.LostBytes, *b.LostBytes) })
		found = append(found, fmt.Sprintf("Blocks are lost in %s, most of all in %v, which loses %s; `--process %d` reports on it.",
			units.Plural(len(others), "other process"), worst, units.Bytes(*worst.LostBytes), worst.ID))
	}
	return found
}
