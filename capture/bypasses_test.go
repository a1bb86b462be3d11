package capture

import (
	"io"
	"testing"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func TestCollectorWarnsOnlyOfImportsThatGiveOrTakeBlocks(t *testing.T) {
	for want, names := range [][]string{
		0: {"mallctl", "nallocx", "malloc_usable_size", "mi_malloc_size", "mi_malloc_usable_size", "mi_malloc_good_size", "tc_malloc_size"},
		1: {"mallocx", "je_sdallocx", "mi_malloc", "mi_free_aligned", "tc_free_sized", "scalable_malloc"},
	} {
		for _, name := range names {
			c, _ := handCollector(t, io.Discard)
			announce(c, 1, 0, 100)
			c.Note(1, rings.Bypass{Way: rings.Import, Name: name})
			c.Note(1, rings.Ready{})
			testkit.Equal(t, name+": warnings, omissions", []int{len(c.catalog.Warnings), len(c.catalog.Omissions)}, []int{want, want})
		}
	}
}

func TestCollectorMarksEveryForkOfABypassedProcess(t *testing.T) {
	c, _ := handCollector(t, io.Discard)
	announce(c, 1, 0, 101)
	announce(c, 2, 1, 102) // the bypassed one
	announce(c, 3, 1, 103) // its sibling
	announce(c, 4, 2, 104) // its child and grandchild, found before the news
	announce(c, 5, 4, 105)
	c.Note(2, rings.Bypass{Way: rings.Deepbind, Name: "plugin.so"})
	announce(c, 6, 2, 106) // a child found after it

	causes := map[trace.ProcessID][]trace.Cause{}
	for _, omission := range c.catalog.Omissions {
		causes[omission.Process] = append(causes[omission.Process], omission.Cause)
	}
	once := []trace.Cause{trace.Bypassed}
	testkit.Equal(t, "omissions", causes, map[trace.ProcessID][]trace.Cause{2: once, 4: once, 5: once, 6: once})
}
