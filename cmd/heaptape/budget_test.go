package main

import (
	"fmt"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// The figures are counted from the trace, and all differ.
func TestEachBudgetBreaksJustAboveItsLimit(t *testing.T) {
	t.Parallel()
	path := write(t, "x.txt", `heaptape-text 1
		malloc size=3000000000 addr=9
		free addr=9
		malloc size=100 addr=1
		malloc size=7 addr=2
		malloc size=7 addr=3
		malloc size=7 addr=4
		free addr=4
		realloc old=1 size=200 addr=1
		realloc old=1 size=210 addr=1
		end
	`)
	figures := map[string]int{"peak": 3e9, "allocated": 3e9 + 231, "leaked": 224, "copied": 100, "allocs": 5, "reallocs": 2, "leaked_blocks": 3, "failed": 1}
	testkit.Equal(t, "budgets tried", len(figures), len(budgetFigures))
	for name, figure := range figures {
		at := run(t, heaptape, "report", path, "--fail-over", fmt.Sprintf("%s=%d", name, figure))
		below := run(t, heaptape, "report", path, "--fail-over", fmt.Sprintf("%s=%d", name, figure-1))
		testkit.Equal(t, name, []int{at.status, below.status}, []int{0, 1})
	}
}
