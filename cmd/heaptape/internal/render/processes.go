package render

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

func commandLine(command []string, width int) string {
	if len(command) == 0 {
		return ""
	}
	words := slices.Clone(command)
	if !blocks.IsTitle(command[0]) {
		words[0] = filepath.Base(command[0])
	}
	return page.Shorten(strings.Join(strings.Fields(strings.Join(words, " ")), " "), width)
}

// isSum says whether a report describes several processes.
func isSum(r *report.Report) bool {
	return len(r.Processes) > 1 && r.Processes[0].Described && r.Processes[1].Described
}

func processes(p *page.Page, r *report.Report) {
	const mostRows = 12
	if len(r.Processes) < 2 {
		return
	}
	p.Heading(fmt.Sprintf("Processes (%s)", units.Count(len(r.Processes))))
	t := p.Table(">--process", ">Peak", ">Alike", ">Sum at the end", ">Sum of allocs", "Command")
	unlisted := 0
	for i, group := range r.ProcessGroups() {
		id := fmt.Sprint(group.Largest.ID)
		if group.Largest.Described && !isSum(r) {
			id = "* " + id
		} else if i >= mostRows {
			unlisted += group.Count
			continue
		}
		t.Row(id, units.Bytes(group.Largest.PeakBytes), units.Count(group.Count), units.Bytes(group.LeakedBytes), units.Count(group.Allocs),
			commandLine(group.Largest.Command, 45))
	}
	legend := "A row stands for the processes that are alike in program and size. Its number and its peak are those of the largest."
	if !isSum(r) {
		legend += " The report is on the one marked *."
	}
	if unlisted > 0 {
		legend += fmt.Sprintf(" The JSON report lists %s more.", units.Count(unlisted))
	}
	p.Say("%s", legend)
}
