package main

import (
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/internal/workload"
)

// memory measures each command at some number of threads, processes or calls, and at ten times that.
// There is never more than one block live in each, so none should need much more.
func (b *bench) memory() {
	type size struct {
		what  string
		count int
	}
	sizes := []size{{"threads", 2000}, {"threads", 20_000}, {"processes", 2000}, {"processes", 20_000}, {"calls", 5_000_000}, {"calls", 50_000_000}}
	titles, recorder := []string{"Peak RSS"}, []string{"`record`"}
	for _, s := range sizes {
		program := must(workload.Lives(b.directory, s.what, s.count))
		titles = append(titles, units.Count(s.count)+" "+s.what)
		recorder = append(recorder, units.Bytes(peakOf(b.recording(fmt.Sprint(s), program), "VmHWM")))
	}
	header(titles...)
	row(recorder...)
	for _, c := range []struct {
		name  string
		words []string
	}{
		{"`report`", []string{"report"}},
		{"`report`, HTML", []string{"report", "--format=html"}},
		{"`pprof`", []string{"pprof", "-o-"}},
		{"`diff`", []string{"diff", b.path(fmt.Sprint(sizes[0]))}},
		{"`tune`", []string{"tune", "--runs=0"}},
		{"`check`", []string{"check"}},
		{"`replay`, its own process", []string{"replay", "--runs=1"}},
		{"`dump`", []string{"dump"}},
		{"`convert`", []string{"convert", "-o-"}},
		{"`convert`, Parquet", []string{"convert", "-o-", "--format=parquet"}},
	} {
		cells := []string{c.name}
		for _, s := range sizes {
			cells = append(cells, units.Bytes(peakOf(slices.Concat([]string{b.heaptape}, c.words, []string{b.path(fmt.Sprint(s))}), "VmHWM")))
		}
		row(cells...)
	}
}
