package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/spf13/cobra"
)

// ruleFlags are the flags that choose smalloc's rules.
type ruleFlags struct {
	layout              string
	threshold, pageSize uint64
	targets             []uint64 // nil if not given, and empty for "off"
}

func (f *ruleFlags) add(command *cobra.Command) {
	f.layout = "7.5"
	flags := command.Flags()
	flags.Var(&parsed[uint64]{target: &f.threshold, kind: "size", parse: func(text string) (uint64, error) {
		if text == "0" { // as the rule that is off has it in JSON
			return 0, nil
		}
		return units.ParsePowerOfTwo(text)
	}}, "grower-threshold", "promote a block that grows past this (default: half a page)")
	flags.Var(&parsed[[]uint64]{target: &f.targets, kind: "size", parse: parseTargets}, "grower-target",
		"the slot that it is promoted to, a ladder of them, or off (default 4MiB)")
	flags.Var(powerOfTwoFlag(&f.pageSize), "page-size", "the page size to model (default 4KiB)")
	addChoice(command, &f.layout, "layout", "the smalloc release whose layout to use", "7.5", "7.6")
}

func parseTargets(text string) ([]uint64, error) {
	if text == "0" || strings.EqualFold(text, "off") {
		return []uint64{}, nil
	} else if one, err := units.ParsePowerOfTwo(text); err == nil {
		return []uint64{one}, nil
	}
	var targets []uint64
	for word := range strings.SplitSeq(text, ",") {
		target, err := units.ParsePowerOfTwo(word)
		if err != nil {
			return nil, err
		}
		targets = append(targets, target)
	}
	slices.Sort(targets)
	return slices.Compact(targets), nil
}

func (f *ruleFlags) config() (core.Config, error) {
	if f.pageSize != 0 && (f.pageSize < 4<<10 || f.pageSize > 1<<20) {
		return core.Config{}, fmt.Errorf("--page-size must be from 4KiB to 1MiB, not %s", units.Bytes(f.pageSize))
	}
	grower := core.DefaultGrower(cmp.Or(f.pageSize, 4096))
	grower.Threshold = cmp.Or(f.threshold, grower.Threshold)
	if f.targets != nil {
		grower.Targets = f.targets
	}
	config := core.Config{Layout: map[string]core.Layout{"7.6": core.Layout76}[f.layout], Grower: &grower}
	_, err := core.NewModel(config)
	return config, err
}
