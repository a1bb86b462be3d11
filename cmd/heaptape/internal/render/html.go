package render

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"io"
	"strings"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/report"
)

//go:embed assets
var assets embed.FS

// A section is some blocks, and the figure that the script draws under their heading.
type section struct {
	Heading, Figure string
	Blocks          []page.Block
}

// HTML writes a report as one file that needs no network.
func HTML(w io.Writer, r *report.Report, tuning *report.Tuning) error {
	var sections []section
	add := func(figure string, fill func(*page.Page)) {
		p := &page.Page{}
		fill(p)
		for _, b := range p.Blocks {
			if b.Heading != "" {
				sections, figure = append(sections, section{Heading: b.Heading, Figure: figure}), ""
			} else {
				sections[len(sections)-1].Blocks = append(sections[len(sections)-1].Blocks, b)
			}
		}
	}
	titled := func(heading, text string) func(*page.Page) {
		return func(p *page.Page) { p.Heading(heading); p.Say("%s", text) }
	}
	add("", func(p *page.Page) { opening(p, r) })
	if len(r.Sites.Count) > 0 {
		add("memory", titled("Memory over time", "Each point is the highest value in its span. smalloc gives nothing back, so its footprint never falls."))
	}
	add("rss", func(p *page.Page) { resident(p, r) })
	if len(r.Sites.Count) > 0 {
		add("flame", titled("Flame graph", "Callers are above. Click a frame or press Enter to zoom, use the arrow keys to move, and Escape to zoom out."))
		add("", func(p *page.Page) { summary(p, r); topSites(p, r) })
	}
	if tuning == nil { // the trace is sampled
		tuning = &report.Tuning{}
	} else if len(r.Sites.Count) > 0 {
		add("", func(p *page.Page) { growers(p, r) })
		add("sweep", titled("Grower policies", "Thresholds run down, and targets across. "+tuning.Reason+" The tune command gives the figures, and confirms them by timing."))
		pressure := "pressure"
		if isSum(r) { // it has no timeline of slots
			pressure = ""
		}
		add(pressure, func(p *page.Page) { classes(p, r) })
		add("slabs", titled("Slabs", "The most slots in use in each slab of each class, as a share of that slab."))
		add("", func(p *page.Page) { exhaustion(p, r) })
	}

	var script []byte
	for _, name := range []string{"draw.js", "charts.js", "flame.js"} {
		text, _ := assets.ReadFile("assets/" + name)
		script = append(script, text...)
	}
	style, _ := assets.ReadFile("assets/report.css")
	digest := sha256.Sum256(script)
	layout := template.Must(template.New("report.html").Funcs(template.FuncMap{
		"indented": func(cell string) bool { return strings.HasPrefix(cell, " ") },
		"short": func(heading string) string {
			name, _, _ := strings.Cut(heading, " (")
			name, _, _ = strings.Cut(name, " for ")
			return name
		},
	}).ParseFS(assets, "assets/report.html"))
	return layout.Execute(w, map[string]any{
		"Sections": sections, "Style": template.CSS(style), "Script": template.JS(script),
		"Policy": fmt.Sprintf("default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-%s'", base64.StdEncoding.EncodeToString(digest[:])),
		"Data": map[string]any{"timeline": r.Timeline, "rss": r.RSS, "classes": r.Classes, "policies": tuning.Policies,
			"recommended": tuning.Recommended, "flame": newFlame(r)},
	})
}
