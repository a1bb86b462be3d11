package check

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// faultsIn lists each group as kind@line<earlier line×count.
func faultsIn(t *testing.T, file io.Reader, options Options) string {
	t.Helper()
	v, err := Trace(file, options)
	if err != nil {
		t.Fatal(err)
	}
	var list []string
	for _, f := range v.Faults {
		text := fmt.Sprintf("%s@%d", f.Kind, f.At.Position)
		if f.Earlier != nil {
			text += fmt.Sprintf("<%d", f.Earlier.Position)
		}
		if f.Count > 1 {
			text += fmt.Sprintf("×%d", f.Count)
		}
		list = append(list, text)
	}
	testkit.Equal(t, "ok", v.FaultCount == 0, list == nil)
	return strings.Join(list, " ")
}

func TestRules(t *testing.T) {
	const block = "malloc addr=0x1000 size=100;" // on line 2
	for _, c := range []struct{ lines, want string }{
		{block + "malloc addr=0x1064 size=1;malloc addr=0xfff size=1;free addr=0x1000;" + block, ""},
		{block + block + "free addr=0x1000;free addr=0x1000;free addr=0x1000", "returned-while-live@3<2 double-free@6<4"},
		{block + "malloc addr=0x1063 size=1;free addr=0x1063;malloc addr=0xfff size=2", "overlap@3<2 overlap@5<2"},
		{block + "malloc addr=0x10 size=99999999999", "overlap@3<2"},
		{"malloc addr=0x10 size=99999999999;malloc addr=0x77777777 size=1", "overlap@3<2"},
		{block + "malloc addr=0x1080 size=8;realloc old=0x1000 addr=0x1000 size=129", "overlap@4<3"},
		{block + "free addr=0x1000;free addr=0x1000;free addr=0x1000;realloc old=0x1000 size=1",
			"double-free@4<3×2 realloc-after-free@6<3"},
		{block + "realloc old=0x1000 addr=0x2000 size=1;free addr=0x1000", "double-free@4<3"},
		{block + "realloc old=0x1000 size=999;free addr=0x1000", ""},
		{block + "free addr=0x1008;realloc old=0x1010 size=0", "interior-free@3<2 interior-realloc@4<2"},
		{block + "free addr=0x1064;realloc old=0x9000 addr=0x9000 size=1;free addr=0x9000",
			"unknown-free@3 unknown-realloc@4"},
		{"memalign addr=0x1020 size=1 align=64;memalign addr=0x1040 size=1 align=64", "misaligned@2"},
		{block + "gap;free addr=0x9000;" + block + "free addr=0x9000;free addr=0x1001",
			"double-free@6<4 interior-free@7<5"},
		{block + "resizing addr=0x1000;malloc thread=2 addr=0x1000 size=8;realloc old=0x1000 addr=0x2000 size=8;free addr=0x1000",
			""},
		{block + "free addr=0x1000;resizing addr=0x1000", "realloc-after-free@4<3"},
		{"process 1;process 2;thread 1 process=1;thread 2 process=2;" + block + "malloc thread=2 addr=0x1000;free thread=2 addr=0x8",
			"unknown-free@8"},
	} {
		testkit.Equal(t, c.lines, faultsIn(t, testkit.Text(strings.ReplaceAll(c.lines, ";", "\n")), Options{}), c.want)
	}
}

func TestPageSlabRules(t *testing.T) {
	for _, c := range []struct {
		lines   string
		options Options
		want    string
	}{
		{"a 0x1000;a 0x1fc0;a 0x2008;f 0x1000", Options{}, ""},
		{"a 0x1fc1", Options{}, "crosses-page@1"},
		{"a 0x1000;a 0x1020", Options{}, "overlap@2<1"},
		{"a 0x1100;a 0x1008", Options{}, "uneven-spacing@2<1"},
		{"a 0x1000;a 0x1020", Options{BlockSize: 32}, ""},
		{"a 0x1fc1", Options{PageSize: 16384}, ""},
		{"a 0x1000;f 0x2000;a 0x1000", Options{}, "unknown-free@2 returned-while-live@3<1"},
	} {
		testkit.Equal(t, c.lines, faultsIn(t, strings.NewReader(strings.ReplaceAll(c.lines+";", ";", "\n")), c.options), c.want)
	}
}

func TestNeverOKAboutNothing(t *testing.T) {
	for _, text := range []string{"", "\n\n", "heaptape-text 1\nend\n", "= Start\n", "a 0x1000\nsome\nother\nfile\n"} {
		if v, err := Trace(strings.NewReader(text), Options{}); err == nil {
			t.Errorf("%q: %+v", text, v)
		}
	}
}

// Each trace is correct up to its last event, which a search of all live blocks judges.
func TestOverlapsAgreeWithBruteForce(t *testing.T) {
	faulty := 0
	for seed := range uint64(36 * testkit.Effort) {
		random := rand.New(rand.NewPCG(seed, 2))
		var events, live []trace.Event
		for overlaps := false; len(events) < 1500; {
			e := trace.Event{Kind: trace.Malloc, Addr: 1 + random.Uint64N(1<<(12+seed%12)), Size: random.Uint64N(1 << random.IntN(15))}
			if i := random.IntN(2*len(live) + 1); i < len(live) && (len(events)/200)%2 == 1 || i == 0 && len(live) > 0 {
				events = append(events, trace.Event{Kind: trace.Free, Addr: live[i].Addr})
				live[i], live = live[len(live)-1], live[:len(live)-1]
				continue
			}
			overlaps = false
			for _, other := range live {
				overlaps = overlaps || e.Addr < other.Addr+max(other.Size, 1) && other.Addr < e.Addr+max(e.Size, 1)
			}
			if len(events) == 1499 && overlaps {
				v, _ := Trace(testkit.Encode(t, append(events, e)), Options{})
				testkit.Equal(t, "faults", []uint64{v.FaultCount, v.Faults[0].At.Position}, []int{1, 1500})
				faulty++
				break
			} else if !overlaps {
				events, live = append(events, e), append(live, e)
			}
		}
		testkit.Equal(t, "faults", faultsIn(t, testkit.Encode(t, events), Options{}), "")
	}
	if faulty < 3*testkit.Effort {
		t.Errorf("only %d traces had a fault", faulty)
	}
}

func TestAFreeCountsOnlyInItsOwnHeap(t *testing.T) {
	const freed = "malloc addr=0x1000 size=8;free addr=0x1000;"
	for lines, want := range map[string]string{
		freed + "gap;free addr=0x1000": "",
		"process 1;process 2;thread 1 process=1;thread 2 process=2;" + freed + "free thread=2 addr=0x1000": "unknown-free@8",
	} {
		testkit.Equal(t, lines, faultsIn(t, testkit.Text(strings.ReplaceAll(lines, ";", "\n")), Options{}), want)
	}
}

func TestOnlyAlignmentIsJudgedWhereCallsWentUnseen(t *testing.T) {
	c := &Checker{}
	c.noteOmissions([]trace.Omission{{Process: 1, Cause: trace.Bypassed}})
	c.Check(1, &trace.Event{Kind: trace.Free, Thread: 1, Addr: 0x9000})
	c.Check(1, &trace.Event{Kind: trace.Memalign, Thread: 1, Addr: 0x1008, Size: 8, Align: 64})
	testkit.Equal(t, "faults, misaligned, excused", []any{c.FaultCount(), c.ofKind[misaligned], c.excused}, []any{1, 1, 1})
}
