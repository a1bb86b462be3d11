package report

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
)

// A Difference compares two reports. Call sites are matched by their functions' names, so line
// numbers and load addresses may differ.
type Difference struct {
	Old      Summary      `json:"old"`      // the first report's totals
	New      Summary      `json:"new"`      // the second's
	Total    Change       `json:"total"`    // over all sites
	Sites    []SiteChange `json:"sites"`    // those that changed, by how much more they hold at the peak
	Warnings []string     `json:"warnings"` // both reports', marked "old" or "new"
}

// A Change is new less old.
type Change struct {
	PeakBytes      int64 `json:"peak_bytes"`      // live at each process's peak
	LeakedBytes    int64 `json:"leaked_bytes"`    // live at the end
	AllocatedBytes int64 `json:"allocated_bytes"` // asked for in all
	Calls          int64 `json:"calls"`           // allocations and reallocs
}

// A SiteChange is one function's part in a Difference.
type SiteChange struct {
	Function string `json:"function"` // the site, or a pool of sites that have no name
	Change   Change `json:"change"`   // New less Old
	Old      Usage  `json:"old"`      // in the first report
	New      Usage  `json:"new"`      // in the second
}

func changeOf(before, after *Usage) Change {
	return Change{int64(after.PeakBytes - before.PeakBytes), int64(after.LeakedBytes - before.LeakedBytes),
		int64(after.AllocatedBytes - before.AllocatedBytes), int64(after.Allocs + after.Reallocs - before.Allocs - before.Reallocs)}
}

// Diff compares two reports that came from [Build].
func Diff(before, after *Report) *Difference {
	d := &Difference{Old: before.Summary, New: after.Summary, Sites: []SiteChange{}, Warnings: []string{}}
	reports, sites := [2]*Report{before, after}, map[string]*[2]Usage{}
	var totals [2]Usage
	for side, r := range reports {
		// A wrapper that only one trace shows is skipped in both, or its blocks would seem to have moved.
		index := newSiteIndex(r.samples, r.names.WithWrappersOf(reports[1-side].names), 0)
		for function, entry := range index.sites {
			name := matchingName(function, r.outcome.Catalog, reports[1-side].outcome.Catalog)
			if sites[name] == nil {
				sites[name] = &[2]Usage{}
			}
			sites[name][side].add(&entry.Usage)
			totals[side].add(&entry.Usage)
		}
		for _, warning := range r.Warnings {
			d.Warnings = append(d.Warnings, []string{"old: ", "new: "}[side]+warning)
		}
	}
	d.Total = changeOf(&totals[0], &totals[1])
	for _, name := range slices.Sorted(maps.Keys(sites)) {
		if change := changeOf(&sites[name][0], &sites[name][1]); change != (Change{}) {
			d.Sites = append(d.Sites, SiteChange{name, change, sites[name][0], sites[name][1]})
		}
	}
	slices.SortStableFunc(d.Sites, func(a, b SiteChange) int {
		return cmp.Or(cmp.Compare(b.Change.PeakBytes, a.Change.PeakBytes), cmp.Compare(b.Change.AllocatedBytes, a.Change.AllocatedBytes))
	})
	return d
}

// matchingName pools the sites that have no name, unless their offsets mean the same in both traces.
func matchingName(function string, ours, theirs *trace.Catalog) string {
	name, _, nameless := strings.Cut(function, "+0x")
	switch {
	case strings.HasPrefix(function, "0x"):
		return "(code in no file)"
	case !nameless || sameBuild(name, ours, theirs):
		return function
	}
	return "(unnamed code in " + name + ")"
}

// sameBuild says whether both traces have the very same file under a name.
func sameBuild(name string, ours, theirs *trace.Catalog) bool {
	for _, m := range ours.Modules {
		isCopy := func(other trace.Module) bool { return other.BuildID == m.BuildID }
		if filepath.Base(m.Path) == name && m.BuildID != "" && slices.ContainsFunc(theirs.Modules, isCopy) {
			return true
		}
	}
	return false
}
