package render

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/internal/printable"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/heaptape/heaptape/report"
)

//go:embed assets
var assets embed.FS

// A view is what the page shows of one process, or of their sum, or of a comparison.
type view struct {
	Title    string
	Sections []section
	data     func(mostStacks int) map[string]any // for the script
}

// A section is some blocks, and the figure that the script draws under their heading.
type section struct {
	Heading, Figure string
	Blocks          []page.Block
}

// add puts the figure under the first heading that fill writes.
func (v *view) add(figure string, fill func(*page.Page)) {
	p := &page.Page{}
	fill(p)
	for _, b := range p.Blocks {
		if b.Heading != "" {
			v.Sections, figure = append(v.Sections, section{Heading: b.Heading, Figure: figure}), ""
		} else {
			last := &v.Sections[len(v.Sections)-1]
			last.Blocks = append(last.Blocks, b)
		}
	}
}

func (v *view) addFigure(figure, heading, caption string) {
	v.add(figure, func(p *page.Page) { p.Heading(heading); p.Say("%s", caption) })
}

const flameKeys = "Click a frame or press Enter to zoom in, and Escape to zoom out. The arrow keys move."

// Sources returns the lines around one in a source file, and the number of the first. It may be nil.
type Sources func(file string, line int) (lines []string, first int)

// HTML writes some reports on one trace as one file that needs no network. The tuning is for the first, and may be nil.
func HTML(w io.Writer, reports []*report.Report, tuning *report.Tuning, sources Sources) error {
	var views []*view
	for _, r := range reports {
		views, tuning = append(views, reportView(r, tuning, sources)), nil
	}
	return writePage(w, views)
}

func reportView(r *report.Report, tuning *report.Tuning, sources Sources) *view {
	v := &view{Title: "All processes"}
	for _, p := range r.Processes {
		if p.Described && !isSum(r) {
			v.Title = fmt.Sprintf("%d: %s (%s)", p.ID, commandLine(p.Command, 40), units.Bytes(p.PeakBytes))
		}
	}
	with := func(write func(*page.Page, *report.Report)) func(*page.Page) {
		return func(p *page.Page) { write(p, r) }
	}
	v.add("", with(findings))
	if someCalls.isMet(r) || r.RSS != nil {
		caption := "Drag over a span to narrow the flame graph and the call sites to it. By keyboard, press Space at each end; Escape undoes it."
		if isSum(r) {
			caption = "This is what the processes held together."
		}
		v.addFigure("timeline", "Memory over time", caption)
	}
	if someCalls.isMet(r) {
		v.addFigure("flame", "Flame graph", flameKeys)
		v.addFigure("sites", "Call sites", "Open a site for its stacks, sizes, lifetimes and timeline. A heading sorts by its column.")
		v.add("", with(growth))
		v.add("", with(lost))
		v.add("", func(p *page.Page) { summary(p, r); wrappers(p, r.Sites.Wrappers); wholeStacks(p, r.Stacks) })
	}
	v.add("", with(resident))
	v.add("", with(processes))
	if everyCall.isMet(r) {
		v.add("", with(growers))
		if tuning != nil {
			v.addFigure("sweep", "Grower policies", "Thresholds run down, and targets across. "+tuning.Reason+" The tune command gives the figures, and confirms them by timing.")
		}
		pressure := "pressure"
		if isSum(r) { // it has no timeline of slots
			pressure = ""
		}
		v.add(pressure, with(classes))
		v.addFigure("slabs", "Slabs", "The most slots in use in each slab of each class, as a share of that slab.")
		v.add("", with(exhaustion))
	}
	v.data = func(mostStacks int) map[string]any {
		e := explored.Of(r, mostStacks)
		return map[string]any{"timeline": r.Timeline, "rss": r.RSS, "classes": r.Classes, "tuning": tuning, "listings": listings(e, sources), "stacks": shown(e)}
	}
	return v
}

// DifferenceHTML writes a comparison, with a flame graph that is coloured by the change.
func DifferenceHTML(w io.Writer, before, after *report.Report, top int) error {
	v, blocks := &view{}, Difference(report.Diff(before, after), top).Blocks
	v.add("", func(p *page.Page) {
		p.Blocks = slices.Clone(blocks[:2])
		p.Say("The old trace is of %s, and the new one of %s.", subject(before), subject(after))
	})
	v.addFigure("flame", "Flame graph", "Red has grown, and blue has shrunk. A stack is as wide as the larger of its two figures. "+flameKeys)
	v.add("", func(p *page.Page) { p.Blocks = blocks[2:] })
	v.data = func(mostStacks int) map[string]any {
		both := explored.OfBoth(before, after, mostStacks)
		return map[string]any{"before": shown(both[0]), "stacks": shown(both[1])}
	}
	return writePage(w, []*view{v})
}

func subject(r *report.Report) string {
	if isSum(r) {
		return "all its processes"
	}
	return fmt.Sprintf("%s (pid %d)", cmp.Or(commandLine(r.Process.Command, 70), "a program"), r.Process.PID)
}

// shown adds each place's short name, and makes every name fit to show.
func shown(e *explored.Report) any {
	const longestName = 300
	known := map[string]string{}
	shortName := func(function string) string {
		if known[function] == "" {
			known[function] = page.Shorten(printable.Clean(symbols.Abbreviate(function)), longestName/2)
		}
		return known[function]
	}
	short := make([]string, len(e.Places))
	for i := range e.Places {
		function := &e.Places[i].Function
		short[i], *function = shortName(*function), page.Shorten(printable.Clean(*function), longestName)
	}
	for i := range e.Sites {
		e.Sites[i].Under = shortName(e.Sites[i].Under)
	}
	return struct {
		*explored.Report
		Short []string `json:"short"`
	}{e, short}
}

type listing struct {
	Lines []string `json:"lines"`
	First int      `json:"first"`
}

// listings returns the source around the heaviest sites, by their indexes.
func listings(e *explored.Report, sources Sources) map[int]listing {
	const mostSites = 300
	found := map[int]listing{}
	for i := 0; sources != nil && i < min(len(e.Sites), mostSites); i++ {
		place := e.Places[e.Sites[i].Place]
		if lines, first := sources(place.File, place.Line); lines != nil {
			found[i] = listing{lines, first}
		}
	}
	return found
}

// pack keeps fewer stacks until a view's data fits its room.
func pack(v *view, room int) string {
	for mostStacks := room / 150; ; mostStacks /= 2 {
		var packed bytes.Buffer
		compressor := gzip.NewWriter(&packed)
		json.NewEncoder(compressor).Encode(v.data(mostStacks))
		compressor.Close()
		if base64.StdEncoding.EncodedLen(packed.Len()) <= room || mostStacks < 100 {
			return base64.StdEncoding.EncodeToString(packed.Bytes())
		}
	}
}

func writePage(w io.Writer, views []*view) error {
	const roomForData = 4_000_000 // which keeps the file under 5 MB
	var packed []string
	for i, v := range views {
		room := roomForData
		if len(views) > 1 && i == 0 {
			room /= 2
		} else if len(views) > 1 {
			room /= 2 * (len(views) - 1)
		}
		packed = append(packed, pack(v, room))
	}
	var script []byte
	for _, name := range strings.Fields("draw model charts timeline flame sites tables main") {
		text, _ := assets.ReadFile("assets/" + name + ".js")
		script = append(script, text...)
	}
	style, _ := assets.ReadFile("assets/report.css")
	digest := sha256.Sum256(script)
	layout := template.Must(template.New("report.html").Funcs(template.FuncMap{
		"indented": func(cell string) bool { return strings.HasPrefix(cell, " ") },
		"cut":      func(cell string) string { return page.Shorten(cell, 400) },
		"short": func(heading string) string {
			name, _, _ := strings.Cut(heading, " (")
			name, _, _ = strings.Cut(name, " for ")
			return name
		},
	}).ParseFS(assets, "assets/report.html"))
	return layout.Execute(w, map[string]any{
		"Views": views, "Style": template.CSS(style), "Script": template.JS(script), "Data": packed,
		"Policy": fmt.Sprintf("default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-%s'", base64.StdEncoding.EncodeToString(digest[:])),
	})
}
