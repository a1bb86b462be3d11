package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

// A budget is a limit on one of budgetFigures.
type budget struct {
	name  string
	limit uint64
}

var budgetFigures = map[string]struct {
	isSize, needsModel bool
	of                 func(report.ProcessUsage) uint64
}{
	"peak":          {isSize: true, of: func(p report.ProcessUsage) uint64 { return p.PeakBytes }},
	"leaked":        {isSize: true, of: func(p report.ProcessUsage) uint64 { return p.LeakedBytes }},
	"allocated":     {isSize: true, of: func(p report.ProcessUsage) uint64 { return p.AllocatedBytes }},
	"copied":        {isSize: true, needsModel: true, of: func(p report.ProcessUsage) uint64 { return orZero(p.BytesCopied) }},
	"lost":          {isSize: true, of: func(p report.ProcessUsage) uint64 { return orZero(p.LostBytes) }},
	"growth":        {isSize: true, of: func(p report.ProcessUsage) uint64 { return orZero(p.GrowthBytesPerHour) }},
	"allocs":        {of: func(p report.ProcessUsage) uint64 { return p.Allocs }},
	"reallocs":      {of: func(p report.ProcessUsage) uint64 { return p.Reallocs }},
	"leaked_blocks": {of: func(p report.ProcessUsage) uint64 { return p.LeakedBlocks }},
	"failed":        {needsModel: true, of: func(p report.ProcessUsage) uint64 { return orZero(p.Failed) }},
}

// orZero is for the figures of a process that was never modelled, scanned or judged; see verdict.
func orZero(figure *uint64) uint64 {
	if figure == nil {
		return 0
	}
	return *figure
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

// A ledger holds a report to some budgets.
type ledger struct {
	budgets []budget
	sums    bool // the limits are on the processes' sum; otherwise on each that matches --pid or --process
}

func (l ledger) needsEveryModel() bool {
	return slices.ContainsFunc(l.budgets, func(b budget) bool { return budgetFigures[b.name].needsModel })
}

func (l ledger) has(name string) bool {
	return slices.ContainsFunc(l.budgets, func(b budget) bool { return b.name == name })
}

func (l ledger) held(r *report.Report) []report.ProcessUsage {
	return slices.DeleteFunc(slices.Clone(r.Processes), func(p report.ProcessUsage) bool { return !p.Matches })
}

// figure returns what a budget's limit is on: the sum of some processes' values, or else the highest.
func (l ledger) figure(b budget, held []report.ProcessUsage) (figure uint64) {
	for _, p := range held {
		if value := budgetFigures[b.name].of(p); l.sums {
			figure += value
		} else {
			figure = max(figure, value)
		}
	}
	return figure
}

// broken returns a sentence for each budget that is broken.
func (l ledger) broken(r *report.Report) (sentences []string) {
	held := l.held(r)
	for _, b := range l.budgets {
		of := budgetFigures[b.name].of
		if l.sums || len(held) == 1 {
			if sum := l.figure(b, held); sum > b.limit {
				sentences = append(sentences, "Over budget: "+b.excess(sum)+".")
			}
			continue
		}
		over := slices.DeleteFunc(slices.Clone(held), func(p report.ProcessUsage) bool { return of(p) <= b.limit })
		if len(over) == 0 {
			continue
		}
		worst := slices.MaxFunc(over, func(p, q report.ProcessUsage) int { return cmp.Compare(of(p), of(q)) })
		sentence := fmt.Sprintf("Over budget: %s, in %v; `--process %d` reports on it.", b.excess(of(worst)), worst, worst.ID)
		if len(over) > 1 {
			sentence += fmt.Sprintf(" In all, %s are over.", units.Plural(len(over), "process"))
		}
		sentences = append(sentences, sentence)
	}
	return sentences
}

func (b budget) excess(value uint64) string {
	if b.name == "growth" {
		return fmt.Sprintf("growth is %s an hour, and its limit is %s", units.Bytes(value), units.Bytes(b.limit))
	} else if budgetFigures[b.name].isSize {
		return fmt.Sprintf("%s is %s, which is %s above its limit of %s", b.name, units.Bytes(value), units.Bytes(value-b.limit), units.Bytes(b.limit))
	}
	return fmt.Sprintf("%s is %s, and its limit is %s", b.name, units.Count(value), units.Count(b.limit))
}

// verdict returns nil only if the budgets hold, and the trace is able to show it.
func (l ledger) verdict(r *report.Report) error {
	if len(l.budgets) == 0 {
		return nil
	} else if broken := l.broken(r); len(broken) > 0 {
		return status{1, errors.New(strings.Join(broken, " "))}
	}
	doubts := slices.Clone(r.Missing)
	if !slices.ContainsFunc(l.held(r), func(p report.ProcessUsage) bool { return p.Allocs > 0 }) {
		doubts = append(doubts, "the trace holds no allocation")
	}
	if l.has("lost") {
		doubts = append(doubts, r.Unscanned()...)
	}
	if l.has("growth") && !slices.ContainsFunc(l.held(r), func(p report.ProcessUsage) bool { return p.GrowthBytesPerHour != nil }) {
		doubts = append(doubts, "the trace is too short to show growth, which takes a second and times")
	}
	if len(doubts) > 0 {
		return fmt.Errorf("cannot vouch for the budgets: %s; the report's warnings give the remedy", strings.Join(doubts, "; "))
	} else if unsure := l.withinTheError(r); len(unsure) > 0 {
		return fmt.Errorf("cannot vouch for the budgets: the trace is a sample, and %s; record with a smaller --sample, or with none", strings.Join(unsure, ", and "))
	}
	return nil
}

// withinTheError describes each estimate that is under its limit, while the truth may be over.
func (l ledger) withinTheError(r *report.Report) (unsure []string) {
	held := l.held(r)
	for _, b := range l.budgets {
		estimate := l.figure(b, held)
		most, write := estimate+blocks.Interval(r.Summary.SampleIntervalBytes).Error(estimate), units.Count[uint64]
		if budgetFigures[b.name].isSize {
			write = units.Bytes
		}
		if most > b.limit && b.name != "growth" { // that has a threshold of its own
			unsure = append(unsure, fmt.Sprintf("%s may be up to %s, against a limit of %s", b.name, write(most), write(b.limit)))
		}
	}
	return unsure
}
