package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

func partsOf(p report.ResidentParts) map[string]uint64 {
	return map[string]uint64{"live": p.HeapLiveBytes, "pinned": p.HeapPinnedBytes, "free": p.HeapFreeBytes,
		"mapped": p.MappedBytes, "stack": p.StackBytes, "file": p.FileBytes, "other": p.OtherBytes}
}

func TestEachWayToHoldMemoryIsToldApart(t *testing.T) {
	t.Parallel()
	if testkit.HugePagesAlways() {
		t.Skip("huge pages round every figure up")
	}
	program := testkit.Compile(t, "resident.c")
	for _, c := range []struct{ how, part, finding string }{
		{"pinned", "pinned", "the blocks of make_key pin 100%"}, {"free", "free", "malloc_trim(0)"}, {"trim", "", ""},
		{"mapped", "mapped", "map_table map 100%"}, {"fork", "mapped", "map_table map 100%"}, {"stacks", "stack", "threads' stacks"},
		{"data", "file", "static data"}, {"shared", "file", "shared memory"}, {"live", "live", ""},
	} {
		t.Run(c.how, func(t *testing.T) {
			t.Parallel()
			recording := record(t, program, c.how)
			r := reportOn(t, recording.path, "--process", fmt.Sprint(len(recording.Processes)))
			var sum uint64
			for part, bytes := range partsOf(r.RSS.End) {
				nearMiB(t, part, bytes, map[bool]float64{true: 64}[part == c.part])
				sum += bytes
			}
			testkit.Equal(t, "the total", r.RSS.End.TotalBytes, sum)
			findings := strings.Join(r.Findings, " ")
			testkit.Contains(t, findings, c.finding)
			testkit.Equal(t, "it has a finding on RSS", strings.Contains(findings, " is resident, while "), c.finding != "")
			if idle := r.Timeline[len(r.Timeline)-1].Time; idle < 900_000 || r.Summary.Duration < 900_000 {
				t.Errorf("the timeline ends at %d µs, before the program's idle second does", idle)
			}
		})
	}
}

// Pages 256 to 259 are the heap's. The first has 96 and 32 bytes of two sites' blocks, the second none,
// and a large block of which the rest was never written starts 96 bytes before the end of the third.
// Page 4096 is far from any block. At the second census, the 96-byte block has gone.
const censusTrace = `heaptape-text 1
process 1 pid=5 end=9000000
thread 1 process=1 tid=5
location 1 address=0x10
location 2 address=0x20
stack 1 location=1
stack 2 location=2
symbol 1 start=0x10 size=1 name="first"
symbol 2 start=0x20 size=1 name="second"
census 1 process=1 time=30 page-size=4096 file=7 stack=5 other=3 mappings=2,8192 pages=256,4
census 2 process=1 time=10 page-size=4096 file=7 stack=5 other=3 mappings=1,4096,2,8192 pages=256,4,3836,1
%s
malloc time=1 stack=1 size=96 addr=0x100000
malloc time=2 stack=2 size=32 addr=0x100100
malloc time=10 stack=1 size=1000000 addr=0x102fa0
free time=11 addr=0x100000
free time=31 addr=0x100100
end
`

func TestPartsFollowFromTheAddresses(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", fmt.Sprintf(censusTrace, ""))
	r := reportOn(t, path)
	testkit.Equal(t, "peak", r.RSS.Peak, report.ResidentParts{Time: 10, TotalBytes: 8*4096 + 15, HeapLiveBytes: 128 + 96 + 4096,
		HeapPinnedBytes: 3968 + 4000, HeapFreeBytes: 4096, MappedBytes: 3 * 4096, StackBytes: 5, FileBytes: 7, OtherBytes: 4096 + 3})
	testkit.Equal(t, "end", []any{r.RSS.End.Time, r.RSS.End.HeapLiveBytes, len(r.RSS.Timeline), r.Summary.Duration}, []int{30, 32 + 96 + 4096, 2, 8999999})
	holders := func(all []report.Holder) (list []any) {
		for _, h := range all {
			list = append(list, h.Function, h.Bytes)
		}
		return list
	}
	testkit.Equal(t, "pinning", holders(r.RSS.PinningSites), "[second 4064]")
	testkit.Equal(t, "mapping", holders(r.RSS.MappingSites), "[second 8192]")
	testkit.Equal(t, "shared by bytes", holders(reportOn(t, path, "--to=20us").RSS.PinningSites), "[first 2976 second 992]")
	testkit.Equal(t, "for some of the blocks", reportOn(t, path, "--from=2us").RSS == nil, true)

	forked := reportOn(t, write(t, "x.txt", fmt.Sprintf(censusTrace, "gap"))).RSS.End
	testkit.Equal(t, "pages that older blocks may be on", []uint64{forked.HeapPinnedBytes, forked.HeapFreeBytes, forked.OtherBytes},
		[]uint64{0, 0, 4064 + 4096 + 4000 + 3})
}

func TestABadCensusIsRefused(t *testing.T) {
	t.Parallel()
	for fields, said := range map[string]string{
		"page-size=4096 pages=1": "in pairs", "page-size=100": "page size", "page-size=4096 mappings=9,1": "not defined",
		"page-size=4096 pages=1,0xffffffffffffff": "last address", "page-size=4096 pages=1,x": "not a 64-bit number",
	} {
		path := write(t, "x.txt", "heaptape-text 1\nprocess 1\ncensus 1 process=1 "+fields+"\nend\n")
		testkit.Contains(t, run(t, heaptape, "report", path).stderr, "line 3", said)
	}
}

func TestSmallocsAppetiteIsAFinding(t *testing.T) {
	t.Parallel()
	// Eight threads in turn each fill 16 MiB of a slab of their own.
	text := "heaptape-text 1\n"
	for thread := 1; thread <= 8; thread++ {
		text += fmt.Sprintf("malloc thread=%d size=16777216 addr=1\nfree thread=%[1]d addr=1\nthread-end thread=%[1]d\n", thread)
	}
	r := reportOn(t, write(t, "x.txt", text+"end\n"))
	testkit.Contains(t, strings.Join(r.Findings, " "), "smalloc would keep 128 MiB resident, 8", "classes of 16 MiB (128 MiB)", "another slab, 8 here")
	testkit.Equal(t, "with no collision", []uint64{r.Summary.ResidentLowBytes >> 20, r.Summary.ResidentHighBytes >> 20}, []int{128, 128})

	// With a thousand frees by another thread, two collisions may take threads to two more slabs.
	text += strings.Repeat("malloc thread=9 size=16777216 addr=1\nfree thread=10 addr=1\n", 1000)
	s := reportOn(t, write(t, "x.txt", text+"end\n")).Summary
	testkit.Equal(t, "with some", []uint64{s.ResidentLowBytes >> 20, s.ResidentBytes >> 20, s.ResidentHighBytes >> 20}, []int{16, 9 * 16, 12 * 16})
}
