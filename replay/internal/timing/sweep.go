package timing

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/blocks"
	"github.com/heaptape/heaptape/internal/units"
)

// A sweep tries the installed allocators with the settings that people usually reach for.
var usualSettings = []struct {
	name          string
	needsThreads  bool
	needsRealTime bool
}{
	{name: "glibc"},
	{name: "glibc:arena_max=1", needsThreads: true},
	{name: "glibc:arena_max=2", needsThreads: true},
	{name: "glibc:trim_threshold=128KiB"}, // which also keeps the mmap threshold from rising
	{name: "glibc:mmap_threshold=32KiB"},
	{name: "glibc:arena_max=2:trim_threshold=128KiB", needsThreads: true},
	{name: "glibc:mmap_threshold=32MiB:trim_threshold=64MiB"},
	{name: "jemalloc"},
	{name: "jemalloc:narenas=1", needsThreads: true},
	{name: "jemalloc:dirty_decay_ms=0"},
	{name: "jemalloc:narenas=1:dirty_decay_ms=0", needsThreads: true},
	{name: "jemalloc:background_thread=true:dirty_decay_ms=1000", needsRealTime: true},
	{name: "mimalloc"},
	{name: "mimalloc:decommit_delay=0:purge_delay=0"}, // its names before 2.1, and since
	{name: "tcmalloc"},
	{name: "tcmalloc:release_rate=10"},
	{name: "tcmalloc:aggressive_decommit=1"},
}

// today is what a sweep measures the others against.
func today(s blocks.Survey) string { return cmp.Or(asRecorded(s.Footprint()), "glibc") }

// sweep returns today's allocator, those that were asked for, and the usual ones that are installed.
func sweep(s blocks.Survey, options Options) (all []Allocator, warnings []string) {
	add := func(a Allocator) {
		if !slices.ContainsFunc(all, func(b Allocator) bool { return a.Name == b.Name }) {
			all = append(all, a)
		}
	}
	add(Allocator{Name: today(s)})
	for _, a := range options.Allocators {
		add(a)
	}
	for _, usual := range usualSettings {
		name, settings := splitSettings(usual.name)
		if _, err := findLibrary(name, libraries[name]); err != nil && settings == nil {
			warnings = append(warnings, name+" was not tried: "+err.Error())
		} else if err == nil && (s.Threads > 1 || !usual.needsThreads) && (options.Speed == 1 || !usual.needsRealTime) {
			add(Allocator{Name: usual.name})
		}
	}
	return all, warnings
}

// The rules for a recommendation, which docs/replay.md explains.
const (
	worthwhile    = 0.10 // of today's memory, or of the recorded time
	tolerable     = 0.05 // of the same, lost in return
	nearEnough    = 0.03 // of today's memory, or of the recorded time
	smallestGain  = 4 << 20
	briefestRunNs = 100e6 // a gain in a shorter run is noise
)

// A trade is what a row gains on today's. Each is a share, and a loss is negative.
type trade struct {
	*Timing
	memory, peak, time float64
}

func memoryOf(t *Timing) float64 { return float64(t.PeakRSSBytes+t.MeanRSSBytes) / 2 }

func callsNs(t *Timing) float64 { return (t.NsPerOp - t.HarnessNsPerOp) * float64(t.Ops) }

// recommend chooses among a sweep's rows, of which the first is today's.
func recommend(rows []Timing, s blocks.Survey) *Recommendation {
	now := &rows[0]
	if now.Error != "" {
		return &Recommendation{Name: now.Name, Environment: []string{}, Reason: "There is nothing to compare with, as " + now.Name + " could not be replayed."}
	}
	runNs := max(1000*float64(s.End-s.Start), callsNs(now), briefestRunNs)
	var leaner, faster []trade
	for i := range rows {
		t := &rows[i]
		if t.Error != "" || t.Failed > 0 || t.Library == "" { // one in Go has no line to paste
			continue
		}
		saved := memoryOf(now) - memoryOf(t)
		c := trade{t, saved / max(memoryOf(now), 1), 1 - float64(t.PeakRSSBytes)/float64(max(now.PeakRSSBytes, 1)), (callsNs(now) - callsNs(t)) / runNs}
		if c.memory >= worthwhile && saved >= smallestGain && min(c.peak, c.time) >= -tolerable {
			leaner = append(leaner, c)
		} else if c.time >= worthwhile && min(c.peak, c.memory) >= -tolerable {
			faster = append(faster, c)
		}
	}
	switch {
	case len(leaner) > 0:
		return advise(now, s.Footprint().Linkage, simplest(leaner, now, func(c trade) float64 { return c.memory }))
	case len(faster) > 0:
		return advise(now, s.Footprint().Linkage, simplest(faster, now, func(c trade) float64 { return c.time }))
	}
	return &Recommendation{Name: now.Name, Environment: []string{},
		Reason: fmt.Sprintf("Nothing is worth changing: no row saves a tenth of the memory or of the time that the program takes on %s, and loses little else.", now.Name)}
}

// simplest takes, of those that gain about the most, one with today's library, and then the fewest settings.
func simplest(trades []trade, now *Timing, gain func(trade) float64) trade {
	best := gain(slices.MaxFunc(trades, func(a, b trade) int { return cmp.Compare(gain(a), gain(b)) }))
	trades = slices.DeleteFunc(trades, func(c trade) bool { return gain(c) < best-nearEnough })
	effort := func(c trade) int {
		const newLibrary = 100
		if c.Library != now.Library {
			return newLibrary + strings.Count(c.Name, ":")
		}
		return strings.Count(c.Name, ":")
	}
	return slices.MinFunc(trades, func(a, b trade) int { return cmp.Or(effort(a)-effort(b), cmp.Compare(gain(b), gain(a))) })
}

func advise(now *Timing, linkage trace.Linkage, best trade) *Recommendation {
	r := &Recommendation{Name: best.Name, Environment: append([]string{}, best.Environment...)}
	speed := "about the same time"
	if best.time >= 0.01 {
		speed = fmt.Sprintf("%.0f%% less time", 100*best.time)
	} else if best.time <= -0.01 {
		speed = fmt.Sprintf("%.0f%% more time", -100*best.time)
	}
	r.Reason = fmt.Sprintf("Use %s: the heap would take %s at its peak and %s on average, against %s and %s on %s, and the run %s.",
		best.Name, units.Bytes(best.PeakRSSBytes), units.Bytes(best.MeanRSSBytes), units.Bytes(now.PeakRSSBytes), units.Bytes(now.MeanRSSBytes), now.Name, speed)
	if name, _ := splitSettings(best.Name); linkage == trace.LinkedIn && best.Library != now.Library {
		r.Reason += " The program's allocator is linked in, so that means building it with " + name + "."
	} else if linkage == trace.LinkedIn {
		r.Reason += " The program's own copy may read the variable under a prefix, as _RJEM_MALLOC_CONF in Rust."
	} else if best.Library != now.Library && best.Library == glibcLibrary {
		r.Reason += " That means running or building the program without " + now.Library + "."
	} else if best.Library != glibcLibrary {
		r.Environment = slices.Insert(r.Environment, 0, "LD_PRELOAD="+best.Library)
	}
	if strings.Contains(best.Name, "arena") {
		r.Reason += fmt.Sprintf(" Threads then share arenas, which may slow them on more cores than the %d here.", runtime.NumCPU())
	}
	if len(now.Environment) > 0 {
		r.Reason += " Take today's settings out of the environment."
	}
	return r
}
