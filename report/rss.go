package report

import (
	"cmp"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/report/internal/resident"
)

// Resident says what the real process's resident memory was for.
type Resident struct {
	Peak         ResidentParts   `json:"peak"`          // at the highest measurement
	End          ResidentParts   `json:"end"`           // at the last
	HighestBytes uint64          `json:"highest_bytes"` // with any higher peak that the kernel saw between measurements
	Timeline     []ResidentParts `json:"timeline"`      // at each; empty for a sum of processes
	PinningSites []Holder        `json:"pinning_sites"` // whose blocks keep End.HeapPinnedBytes resident, the largest first
	MappingSites []Holder        `json:"mapping_sites"` // that mapped End.MappedBytes, the largest first
}

// ResidentParts divides resident memory at one moment.
type ResidentParts struct {
	Time            int64  `json:"time_us"`           // when it was measured
	TotalBytes      uint64 `json:"total_bytes"`       // the sum of the rest
	HeapLiveBytes   uint64 `json:"heap_live_bytes"`   // of live blocks
	HeapPinnedBytes uint64 `json:"heap_pinned_bytes"` // the rest of the pages that those are on
	HeapFreeBytes   uint64 `json:"heap_free_bytes"`   // the allocator's pages with no live block, which it could give back
	MappedBytes     uint64 `json:"mapped_bytes"`      // the program's own anonymous mappings
	StackBytes      uint64 `json:"stack_bytes"`       // threads' stacks
	FileBytes       uint64 `json:"file_bytes"`        // code, static data, mapped files and shared memory
	OtherBytes      uint64 `json:"other_bytes"`       // whatever is left
}

// A Holder is a call site, and the bytes that it answers for.
type Holder struct {
	Function string  `json:"function"` // demangled, or module+offset if it has no name
	Bytes    uint64  `json:"bytes"`    // of all its stacks
	Stack    []Frame `json:"stack"`    // the one with the most, from the site outwards
}

type rssAnalysis struct{ *resident.Splitter }

// startRSS needs censuses, and all of a process's blocks.
func startRSS(o Options, source *blocks.Source) (analysis, error) {
	if source.PageSize() == 0 || o.From != 0 || o.Thread != "" {
		return nil, nil
	}
	return rssAnalysis{resident.New(source)}, nil
}

func (a rssAnalysis) Add(batch *heap.Batch)     { a.Splitter.Add(batch.Ops) }
func (rssAnalysis) needsSteps() bool            { return false }
func (rssAnalysis) Finish()                     {}
func (rssAnalysis) addUsage(*heap.Cell, *Usage) {}
func (rssAnalysis) addTotals(*ProcessUsage)     {}
func (a rssAnalysis) merge(other analysis)      { a.Merge(other.(rssAnalysis).Splitter) }

func (a rssAnalysis) describe(r *Report) {
	if a.Peak.Total == 0 {
		return
	}
	r.RSS = &Resident{Peak: partsOf(a.Peak), End: partsOf(a.End.Parts), Timeline: []ResidentParts{},
		PinningSites: r.holders(a.End.Pinning), MappingSites: r.holders(a.End.Mapping)}
	r.RSS.HighestBytes = max(a.Peak.Total, r.Summary.RecordedRSSBytes, r.outcome.Footprint().PeakAnonymous)
	for _, parts := range a.Timeline {
		r.RSS.Timeline = append(r.RSS.Timeline, partsOf(parts))
	}
	r.rssFindings = r.explain(a.Worst)
}

func partsOf(p resident.Parts) ResidentParts {
	return ResidentParts{p.Time, p.Total, p.Live, p.Pinned, p.Free, p.Mapped, p.Stack, p.File, p.Other}
}

// holders groups some stacks' bytes by call site, and returns the largest.
func (r *Report) holders(bytes map[trace.StackID]uint64) []Holder {
	totals, heaviest := map[string]uint64{}, map[string]trace.StackID{}
	for stack, held := range bytes {
		function := r.sites.function(stack)
		totals[function] += held
		if rival, isKnown := heaviest[function]; !isKnown || cmp.Or(cmp.Compare(held, bytes[rival]), cmp.Compare(rival, stack)) > 0 {
			heaviest[function] = stack
		}
	}
	holders := []Holder{}
	for _, function := range largest(totals, r.sites.listed) {
		stack, _ := r.sites.stack(heaviest[function])
		holders = append(holders, Holder{function, totals[function], stack})
	}
	return holders
}
