package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/heap"
	"github.com/heaptape/heaptape/internal/printable"
	"github.com/heaptape/heaptape/internal/symbols"
	"github.com/heaptape/heaptape/internal/units"
)

var sampleTypes = []struct {
	name, unit string
	value      func(*Usage) uint64
}{
	{"alloc_objects", "count", func(u *Usage) uint64 { return u.Allocs }},
	{"alloc_space", "bytes", func(u *Usage) uint64 { return u.AllocatedBytes }},
	{"inuse_objects", "count", func(u *Usage) uint64 { return u.LeakedBlocks }},
	{"inuse_space", "bytes", func(u *Usage) uint64 { return u.LeakedBytes }},
	{"peak_space", "bytes", func(u *Usage) uint64 { return u.PeakBytes }},
	{"waste_space", "bytes", func(u *Usage) uint64 { return u.WasteBytes }},
	{"realloc_copied", "bytes", func(u *Usage) uint64 { return u.BytesCopied }},
	{"grower_hits", "count", func(u *Usage) uint64 { return u.Hits }},
}

// typeCount says how many of the sampleTypes a report has figures for.
func (r *Report) typeCount() int {
	const asInGo, withoutSmalloc = 4, 5
	if r.isLive {
		return asInGo
	} else if r.interval() != 0 {
		return withoutSmalloc
	}
	return len(sampleTypes)
}

// WriteProfile writes the report's call stacks as a gzipped pprof profile, whose totals are the
// report's. The report must have come from [Build]. An empty defaultType means "peak_space".
func (r *Report) WriteProfile(w io.Writer, defaultType string) error {
	catalog := r.outcome.Catalog
	p := &profile.Profile{
		DefaultSampleType: "peak_space",
		PeriodType:        &profile.ValueType{Type: "space", Unit: "bytes"},
		TimeNanos:         catalog.Origin.Started * 1000, DurationNanos: r.Summary.Duration * 1000,
	}
	types := sampleTypes[:r.typeCount()]
	if r.isLive {
		p.TimeNanos = time.Now().UnixNano()
	}
	p.Period = max(1, int64(r.interval()))
	for _, t := range types {
		p.SampleType = append(p.SampleType, &profile.ValueType{Type: t.name, Unit: t.unit})
	}
	if r.Lost != nil {
		p.SampleType = append(p.SampleType, &profile.ValueType{Type: "lost_space", Unit: "bytes"})
	}
	if defaultType != "" {
		if !slices.ContainsFunc(p.SampleType, func(t *profile.ValueType) bool { return t.Type == defaultType }) {
			return fmt.Errorf("profiles have no sample type %q", defaultType)
		}
		p.DefaultSampleType = defaultType
	}
	b := profileBuilder{p, catalog, r.names, r.options.KeepPlumbing, map[place]*profile.Location{}, map[trace.ModuleID]*profile.Mapping{},
		map[[2]string]*profile.Function{}, map[string]*profile.Location{}}
	for i := range r.samples {
		c := &r.samples[i]
		sample := &profile.Sample{Location: b.stack(c.Stack)}
		if !r.isLive {
			tid, name := threadLabels(catalog, c.Key)
			sample.Label = map[string][]string{"size_class": {units.Compact(1 << c.Bucket)}, "thread": {name}}
			sample.NumLabel = map[string][]int64{"tid": {int64(tid)}, "class": {int64(c.Bucket)}}
			sample.NumUnit = map[string][]string{"tid": {""}, "class": {""}}
		}
		for _, t := range types {
			sample.Value = append(sample.Value, int64(t.value(&c.Usage)))
		}
		if r.Lost != nil {
			sample.Value = append(sample.Value, 0)
		}
		p.Sample = append(p.Sample, sample)
	}
	for _, stack := range slices.Sorted(maps.Keys(r.lostByStack)) { // a scan knows no threads or sizes
		p.Sample = append(p.Sample, &profile.Sample{Location: b.stack(stack), Value: append(make([]int64, len(types)), int64(r.lostByStack[stack]))})
	}
	if r.isLive { // stacks that differ only in their plumbing are one to a scraper
		p = p.Compact()
	}
	// pprof takes the first mapping for the program.
	if i := slices.IndexFunc(p.Mapping, func(m *profile.Mapping) bool { return !strings.Contains(m.File, ".so") }); i > 0 {
		p.Mapping[0], p.Mapping[i] = p.Mapping[i], p.Mapping[0]
	}
	for i, m := range p.Mapping {
		m.ID = uint64(i + 1) // Parca takes no other order
	}
	for _, warning := range slices.Concat(r.outcome.Warnings, r.names.Warnings()) {
		p.Comments = append(p.Comments, "warning: "+printable.Clean(warning))
	}
	return p.Write(w)
}

// threadLabels gives tid 0 to a sample that stands for many ended threads.
func threadLabels(catalog *trace.Catalog, key heap.Key) (tid uint32, name string) {
	if key.Thread == 0 {
		return 0, "(ended threads)"
	}
	name = printable.Clean(catalog.Thread(key.Thread).Name)
	if !key.Folded {
		tid = blocks.TID(catalog, key.Thread)
	}
	return tid, cmp.Or(name, fmt.Sprint(tid))
}

type profileBuilder struct {
	profile      *profile.Profile
	catalog      *trace.Catalog
	names        *symbols.Table
	keepPlumbing bool
	locations    map[place]*profile.Location
	mappings     map[trace.ModuleID]*profile.Mapping
	functions    map[[2]string]*profile.Function
	placeholders map[string]*profile.Location
}

// A place is a location, less some of the functions that are inlined there.
type place struct {
	location trace.LocationID
	dropped  int
}

func (b *profileBuilder) stack(id trace.StackID) (locations []*profile.Location) {
	if id == 0 {
		return []*profile.Location{b.placeholder(noStack)}
	}
	site, dropped := id, 0
	if !b.keepPlumbing {
		site, dropped = b.names.WithoutPlumbing(id)
	}
	for s := site; s != 0; s, dropped = b.catalog.Stack(s).Caller, 0 {
		locations = append(locations, b.location(place{b.catalog.Stack(s).Location, dropped}))
	}
	if reason := b.names.Cut(id); reason != 0 {
		locations = append(locations, b.placeholder(symbols.CutFrame(reason).Function))
	}
	return locations
}

// placeholder returns a location that stands for frames which are not known.
func (b *profileBuilder) placeholder(name string) *profile.Location {
	if b.placeholders[name] == nil {
		line := profile.Line{Function: b.function(symbols.Frame{Function: name})}
		b.placeholders[name] = &profile.Location{ID: uint64(len(b.profile.Location) + 1), Line: []profile.Line{line}}
		b.profile.Location = append(b.profile.Location, b.placeholders[name])
	}
	return b.placeholders[name]
}

func (b *profileBuilder) location(id place) *profile.Location {
	if location := b.locations[id]; location != nil {
		return location
	}
	at := b.catalog.Location(id.location)
	location := &profile.Location{ID: uint64(len(b.profile.Location) + 1), Address: at.Address, Mapping: b.mapping(at.Module)}
	if m := location.Mapping; m != nil && location.Address >= m.Limit { // some tools give the address at run time
		m.Limit = math.MaxUint64
		location.Address = min(location.Address, m.Limit-1)
	}
	for _, f := range b.names.Frames(id.location)[id.dropped:] {
		location.Line = append(location.Line, profile.Line{Function: b.function(f), Line: int64(f.Line)})
	}
	b.locations[id], b.profile.Location = location, append(b.profile.Location, location)
	return location
}

// mapping places a module at zero, since addresses are relative to the file. It is marked as fully
// symbolized, or pprof would redo the work with whatever file is at that path now.
func (b *profileBuilder) mapping(id trace.ModuleID) *profile.Mapping {
	if id != 0 && b.mappings[id] == nil {
		module := b.catalog.Module(id)
		b.mappings[id] = &profile.Mapping{
			Limit: math.MaxUint32 << 12, File: printable.Clean(module.Path), BuildID: printable.Clean(module.BuildID),
			HasFunctions: true, HasFilenames: true, HasLineNumbers: true, HasInlineFrames: true,
		}
		b.profile.Mapping = append(b.profile.Mapping, b.mappings[id])
	}
	return b.mappings[id]
}

func (b *profileBuilder) function(f symbols.Frame) *profile.Function {
	key := [2]string{f.Function, f.File}
	if b.functions[key] == nil {
		b.functions[key] = &profile.Function{ID: uint64(len(b.profile.Function) + 1),
			Name: printable.Clean(f.Function), SystemName: printable.Clean(f.Mangled), Filename: printable.Clean(f.File)}
		b.profile.Function = append(b.profile.Function, b.functions[key])
	}
	return b.functions[key]
}
