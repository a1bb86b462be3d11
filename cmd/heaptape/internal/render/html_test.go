package render

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/report"
)

func TestANamedCallerIsShownLikeAnyPlace(t *testing.T) {
	name := "caller\x1b[2J" + strings.Repeat("x", 1000)
	e := &explored.Report{Sites: []explored.Site{{Under: name}, {}}}
	shown(e)
	under := e.Sites[0].Under
	testkit.Equal(t, "kept, clean, short, and absent for a named site",
		[]bool{strings.HasPrefix(under, "caller"), !strings.Contains(under, "\x1b"), len([]rune(under)) <= 150, e.Sites[1].Under == ""},
		[]bool{true, true, true, true})
}

// The page's size depends on the stacks and the span of time, not on the number of events.
func TestHTMLStaysSmall(t *testing.T) {
	testkit.Slow(t)
	var text strings.Builder
	for i := 1; i <= 60_000; i++ {
		fmt.Fprintf(&text, "location %[1]d address=%[1]d\nsymbol %[1]d start=%[1]d size=1 name=\"%[2]s%[3]d\"\nstack %[1]d caller=%[4]d location=%[1]d\n", i, strings.Repeat("<T>", 40), i%900, i/3)
		fmt.Fprintf(&text, "malloc time=%d stack=%d size=%d addr=%d\n", 1000*i, i, 3<<(i%30)/2, i)
	}
	file := testkit.Text(text.String())
	var options report.Options
	explored.Prepare(&options)
	r, err := report.Build(file, options)
	if err != nil {
		t.Fatal(err)
	}
	tuner, _ := report.NewTuner(report.TuneOptions{})
	tuner.Add("", file)
	var page bytes.Buffer
	if err := HTML(&page, []*report.Report{r}, tuner.Result(), nil); err != nil || page.Len() > 5e6 || page.Len() < 3e5 {
		t.Fatal(page.Len(), err)
	}
}
