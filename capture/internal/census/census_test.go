package census

import (
	"math/rand/v2"
	"os"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/testkit"
)

var page = uint64(os.Getpagesize())

// The expected values come from a plain array, with an owner for each page.
func TestMappingsAndPagesShareOutWhatIsResident(t *testing.T) {
	const pages = 64
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		var owners [pages]trace.StackID
		var own Mappings
		for range 12 {
			first := random.Uint64N(pages)
			count, stack := 1+random.Uint64N(min(16, pages-first)), trace.StackID(random.IntN(4))
			if stack == 0 {
				own.Remove(first*page, count*page-1)
			} else {
				own.Add(first*page, count*page-1, stack)
			}
			for i := range count {
				owners[first+i] = stack
			}
		}
		sight := &Sight{}
		var want, got [pages]bool
		wantMapped, gotMapped := map[uint64]uint64{}, map[uint64]uint64{}
		for first := uint64(0); first < pages; {
			end := min(pages, first+1+random.Uint64N(20))
			sight.Rest = append(sight.Rest, procfs.Span{Start: first * page, End: end * page})
			for i := first; i < end; i++ {
				if want[i] = owners[i] == 0; !want[i] {
					wantMapped[uint64(owners[i])] += page
				}
			}
			first = end + 1 + random.Uint64N(3)
		}
		census, _ := sight.Census(own)
		for i := 0; i < len(census.Mappings); i += 2 {
			gotMapped[census.Mappings[i]] = census.Mappings[i+1]
		}
		at := 0
		for i, count := range census.Pages {
			for range count {
				got[at] = i%2 == 1
				at++
			}
		}
		testkit.Equal(t, "pages and mappings", []any{seed, got, gotMapped}, []any{seed, want, wantMapped})
	}
}

func TestAWeeksSeriesIsShortAndHasThePeakAndTheEnd(t *testing.T) {
	const week, step, peakAt = 7 * 24 * 3600e6, 10e6, 5e11
	var series Series
	var catalog trace.Catalog
	for time := int64(0); time <= week; time += step {
		sight := &Sight{FileBytes: 1000}
		if time == peakAt {
			sight.FileBytes++
		}
		series.Add(&catalog, 1, time, sight, nil)
	}
	series.Close(&catalog)
	n := len(catalog.Censuses)
	testkit.Equal(t, "the last two, and under 300", []any{catalog.Censuses[n-2].Time, catalog.Censuses[n-1].Time, n < 300}, []any{int64(peakAt), int64(week), true})
}
