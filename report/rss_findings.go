package report

import (
	"fmt"
	"strings"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report/internal/resident"
)

// explain says why far more was resident at some moment than the live blocks need, and what would help.
func (r *Report) explain(m resident.Moment) []string {
	if m.Total == 0 {
		return nil
	}
	whose := ""
	if r.summed {
		whose = " in one process"
	}
	footprint := r.outcome.Footprint()
	trim := "`heaptape replay --sweep` may find a setting that gives them back"
	if footprint.Allocator == "glibc" {
		trim = "malloc_trim(0) gives them back, or `heaptape replay --sweep` may find a setting that does"
	}
	other := "is not from malloc or mmap: an allocator's own tables, or memory mapped by raw system calls"
	if r.outcome.Gaps > 0 {
		other = "cannot be explained, as it may hold blocks from before the fork or the recording; the parent's report, or a recording from the start, has those"
	}
	pinners := mostOf(r.holders(m.Pinning), m.Pinned, "the blocks of %s pin %s of it")
	pinned := "is pinned: its pages are nearly empty, but each has a live block" + pinners +
		". Allocate such long-lived blocks apart from short-lived ones, in a pool or an arena, or copy them together once the others are freed"
	if m.Pinned < 2*m.Live {
		pinned = "is the allocator's headers, its rounding, and gaps between live blocks" + pinners + ". Fewer and larger blocks would help, or a pool"
	}
	causes := map[string]uint64{
		pinned: m.Pinned,
		"is free pages that the allocator keeps; " + trim: m.Free,
		"is memory that the program maps for itself" + mostOf(r.holders(m.Mapping), m.Mapped, "the calls of %s map %s of it") +
			". No setting of malloc's changes that": m.Mapped,
		"is threads' stacks; run fewer threads, or keep large buffers and deep recursion off them":                                m.Stack,
		"is static data, mapped files and shared memory; other processes may share it, and the kernel can drop what is unchanged": m.File - m.Code,
		other: m.Other,
	}
	blocks := "live blocks"
	if r.outcome.Gaps > 0 {
		blocks = "the live blocks that the trace has"
	}
	findings := []string{fmt.Sprintf("At %s, %s is resident%s, while %s hold %s of it.",
		units.Microseconds(m.Time), units.Bytes(m.Total), whose, blocks, units.Bytes(m.Live))}
	for i, cause := range largest(causes, 3) {
		if sentence := units.Bytes(causes[cause]) + " " + cause + "."; i == 0 {
			findings[0] += " " + sentence
		} else if causes[cause] >= (m.Total-m.Live-m.Code)/5 {
			findings = append(findings, "Another "+sentence)
		}
	}
	return findings
}

// mostOf names the holders of at least a tenth of some bytes. The format takes their names and their share.
func mostOf(holders []Holder, whole uint64, format string) string {
	var names []string
	var bytes uint64
	for i, h := range holders[:min(len(holders), 3)] {
		if h.Function != noStack && (i == 0 || h.Bytes >= whole/10) {
			names, bytes = append(names, symbols.Abbreviate(h.Function)), bytes+h.Bytes
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "; " + fmt.Sprintf(format, strings.Join(names, " and "), units.Percent(bytes, whole))
}

// smallocMemoryFinding says so if smalloc would keep far more than the program's own allocator did.
func (r *Report) smallocMemoryFinding() string {
	had, would := r.outcome.Footprint().PeakHeap, r.Summary.ResidentBytes
	if had == 0 { // another tool's trace, a sum, or a brief process
		had = max(r.Summary.RecordedRSSBytes, r.Summary.PeakBytes)
	}
	if would < max(2*had, had+2*resident.Notable) {
		return ""
	}
	byClass, slabs := map[int]uint64{}, map[int]int{}
	for _, c := range r.Classes {
		byClass[c.Class] = c.ResidentBytes
		for _, slots := range c.SlabPeakSlots {
			slabs[c.Class] += int(min(slots, 1))
		}
	}
	var names []string
	classes := largest(byClass, 3)
	for _, class := range classes {
		if len(names) == 0 || byClass[class] >= would/10 {
			names = append(names, fmt.Sprintf("%s (%s)", units.Bytes(1<<class), units.Bytes(byClass[class])))
		}
	}
	cause := "It reuses a freed slot only in the same class"
	if n := slabs[classes[0]]; n > 1 {
		cause = fmt.Sprintf("Each new thread takes another slab, %d here, and a freed slot is reused only in its own; a pool of threads would help", n)
	}
	if classes[0] > core.Class(r.Smalloc.PageBytes, 1) {
		cause += ". `heaptape tune` says what giving freed slots back would save"
	}
	return fmt.Sprintf("smalloc would keep %s resident, %s times what the program had, mostly in the classes of %s. %s.",
		units.Bytes(would), units.Short(float64(would)/float64(max(had, 1))), strings.Join(names, ", "), cause)
}
