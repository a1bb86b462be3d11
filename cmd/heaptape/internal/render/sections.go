package render

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/report"
)

// What a section needs to have anything to say.
type need int

const (
	anyTrace need = iota
	someCalls
	everyCall
)

// sections are the parts of a report, in order. Warnings belong to all.
var sections = []struct {
	name  string
	need  need
	write func(*page.Page, *report.Report)
	keys  string // in JSON
}{
	{"processes", anyTrace, processes, "processes other_processes"},
	{"findings", anyTrace, findings, "findings"},
	{"growth", someCalls, growth, "growth trend suppressed"},
	{"lost", someCalls, lost, "lost suppressed"},
	{"summary", someCalls, summary, "summary timeline"},
	{"rss", anyTrace, residentInFull, "rss"},
	{"sites", someCalls, topSites, "sites stacks"},
	{"growers", everyCall, growers, "growers smalloc"},
	{"classes", everyCall, classes, "classes smalloc"},
	{"exhaustion", everyCall, exhaustion, "exhaustion smalloc verdict"},
}

// SectionNames lists what [Sections] takes.
func SectionNames() (names []string) {
	for _, s := range sections {
		names = append(names, s.name)
	}
	return names
}

// CheckSections refuses a name that is none of those.
func CheckSections(names []string) error {
	for _, name := range names {
		if !slices.Contains(SectionNames(), name) {
			return fmt.Errorf("no section is called %q; there are: %s", name, strings.Join(SectionNames(), ", "))
		}
	}
	return nil
}

// Report lays out a whole report.
func Report(r *report.Report) *page.Page {
	p := &page.Page{}
	for _, s := range sections {
		if s.need.isMet(r) {
			s.write(p, r)
		}
	}
	return p
}

func (n need) isMet(r *report.Report) bool {
	return n == anyTrace || len(r.Sites.Count) > 0 && (n == someCalls || !isSampled(r))
}

// Sections returns only some parts, as a page and as JSON's keys. A part that the trace cannot give says so.
func Sections(r *report.Report, names []string) (*page.Page, map[string]json.RawMessage) {
	p, keys := &page.Page{}, strings.Fields("process warnings missing")
	for _, s := range sections {
		if !slices.Contains(names, s.name) {
			continue
		}
		keys = append(keys, strings.Fields(s.keys)...)
		before := len(p.Blocks)
		if s.need.isMet(r) {
			s.write(p, r)
		}
		if len(p.Blocks) == before && s.name == "lost" && r.Lost == nil {
			p.Say("The process was not scanned for lost blocks; record with --find-leaks.")
		} else if len(p.Blocks) == before {
			p.Say("This trace has nothing for the section %q.", s.name)
		}
	}
	if !slices.Contains(names, "findings") {
		p.Warnings(r.Warnings)
	}
	var data map[string]json.RawMessage
	text, _ := json.Marshal(r)
	json.Unmarshal(text, &data)
	maps.DeleteFunc(data, func(key string, _ json.RawMessage) bool { return !slices.Contains(keys, key) })
	return p, data
}
