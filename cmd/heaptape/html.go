package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/report"
)

// This file gathers what the HTML page shows beyond one report.

func sweep(file io.ReadSeeker, options report.Options) (*report.Tuning, error) {
	tuner, err := report.NewTuner(report.TuneOptions{Options: options})
	if err == nil {
		err = tuner.Add("", file)
	}
	if err != nil {
		return nil, err
	}
	return tuner.Result(), nil
}

// withOtherProcesses adds reports on the largest of each of a few groups, and on the sum. Each takes a pass over the trace.
func withOtherProcesses(file io.ReadSeeker, first *report.Report, options report.Options) ([]*report.Report, error) {
	const mostOthers, mostSummed = 5, 2000 // a sum takes memory for each process
	var others []string
	for _, group := range first.ProcessGroups() {
		if p := group.Largest; (!p.Described || options.Process == "all") && p.Allocs > 0 && len(others) < mostOthers {
			others = append(others, fmt.Sprint(p.ID))
		}
	}
	reports := []*report.Report{first}
	if len(first.Processes) < 2 || options.Thread != "" {
		return reports, nil
	} else if options.Process != "all" && len(first.Processes) <= mostSummed {
		others = append(others, "all")
	}
	for _, process := range others {
		options.PID, options.Process, options.AnalyseAll = 0, process, false
		r, err := report.Build(file, options)
		if err != nil {
			return nil, err
		}
		reports = append(reports, r)
	}
	return reports, nil
}

// A trace may name any file, so only those that look like source go into a page.
var sourceName = regexp.MustCompile(`(?i)\.(c|h|cc|hh|cpp|hpp|cxx|hxx|inc|inl|tcc|rs|go|zig|m|mm|f|f90|y|py|js|mjs|cjs|ts)$`)

func sourcesUnder(sysroot string) render.Sources {
	const around, largest, widest = 5, 8 << 20, 200
	return func(file string, line int) (lines []string, first int) {
		path := filepath.Join(sysroot, file)
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > largest || line < 1 || !sourceName.MatchString(file) {
			return nil, 0
		}
		text, _ := os.ReadFile(path)
		all, first := strings.Split(string(text), "\n"), max(line-around, 1)
		for number := first; number <= min(line+around, len(all)) && line <= len(all); number++ {
			lines = append(lines, page.Shorten(strings.TrimRight(all[number-1], "\r"), widest))
		}
		return lines, first
	}
}
