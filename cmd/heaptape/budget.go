package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// A budget is a limit on one of budgetFigures.
type budget struct {
	name  string
	limit uint64
}

var budgetFigures = map[string]struct {
	isSize bool
	of     func(*report.Report) uint64
}{
	"peak":          {true, func(r *report.Report) uint64 { return r.Summary.PeakBytes }},
	"leaked":        {true, func(r *report.Report) uint64 { return r.Summary.LeakedBytes }},
	"allocated":     {true, func(r *report.Report) uint64 { return r.Summary.AllocatedBytes }},
	"copied":        {true, func(r *report.Report) uint64 { return r.Growers.BytesCopied }},
	"allocs":        {false, func(r *report.Report) uint64 { return r.Summary.Allocs }},
	"reallocs":      {false, func(r *report.Report) uint64 { return r.Summary.Reallocs }},
	"leaked_blocks": {false, func(r *report.Report) uint64 { return r.Summary.LeakedBlocks }},
	"failed":        {false, func(r *report.Report) uint64 { return r.Exhaustion.Failed }},
}

func budgetNames() string { return strings.Join(slices.Sorted(maps.Keys(budgetFigures)), ", ") }

func budgetFlag(target *[]budget) *parsed[[]budget] {
	return &parsed[[]budget]{target: target, kind: "NAME=LIMIT,...", parse: func(text string) ([]budget, error) {
		budgets := *target
		for pair := range strings.SplitSeq(text, ",") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			figure, known := budgetFigures[name]
			if !known {
				return nil, fmt.Errorf("no figure is called %q; there are: %s", name, budgetNames())
			}
			limit, err := units.ParseCount(value)
			if figure.isSize {
				limit, err = units.ParseBytes(value)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			budgets = append(budgets, budget{name, limit})
		}
		return budgets, nil
	}}
}

// overBudget returns a sentence for each budget that is broken.
func overBudget(budgets []budget, r *report.Report) (broken []string) {
	for _, b := range budgets {
		figure := budgetFigures[b.name]
		if value := figure.of(r); value > b.limit && figure.isSize {
			broken = append(broken, fmt.Sprintf("Over budget: %s is %s, which is %s above its limit of %s.", b.name, units.Bytes(value), units.Bytes(value-b.limit), units.Bytes(b.limit)))
		} else if value > b.limit {
			broken = append(broken, fmt.Sprintf("Over budget: %s is %s, and its limit is %s.", b.name, units.Count(value), units.Count(b.limit)))
		}
	}
	return broken
}
