package timing

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/tunables"
	"github.com/heaptape/heaptape/internal/units"
)

// An allocator's name may be followed by its own settings, as in "glibc:arena_max=2:top_pad=1MiB".

// splitSettings returns the allocator that a name begins with, and the rest, with sizes in bytes.
func splitSettings(name string) (allocator string, settings []string) {
	allocator, rest, found := strings.Cut(name, ":")
	if _, native := libraries[allocator]; !found || !native && allocator != "smalloc" {
		return name, nil
	}
	for setting := range strings.SplitSeq(rest, ":") {
		key, value, _ := strings.Cut(setting, "=")
		if size, err := units.ParseBytes(value); err == nil && strings.ContainsAny(value, "KMGkmg") {
			setting = fmt.Sprintf("%s=%d", key, size)
		}
		settings = append(settings, setting)
	}
	return allocator, settings
}

func withSettings(allocator string, settings ...string) string {
	return strings.Join(append([]string{allocator}, settings...), ":")
}

// smallocRules applies smalloc's settings.
func smallocRules(rules core.Config, settings []string) (_ core.Config, err error) {
	for _, setting := range settings {
		switch key, value, _ := strings.Cut(setting, "="); {
		case key == "release_from":
			rules.ReleaseFrom, err = units.ParsePowerOfTwo(value)
		case key == "huge_pages" && (value == "0" || value == "1"):
			rules.HugePages = value == "1"
		default:
			return rules, fmt.Errorf("smalloc has no setting %q; it has release_from=SIZE and huge_pages=1", setting)
		}
		if err == nil {
			_, err = core.NewModel(rules)
		}
		if err != nil {
			return rules, fmt.Errorf("smalloc's %s: %w", setting, err)
		}
	}
	return rules, nil
}

// asRecorded names the allocator that the program used, with its settings. It is empty if that is not
// known. A trace must not choose what we load, or have an allocator do more than manage memory.
func asRecorded(recorded trace.Footprint) string {
	if _, known := libraries[recorded.Allocator]; !known {
		return ""
	}
	return withSettings(recorded.Allocator, slices.DeleteFunc(slices.Clone(recorded.Settings), func(setting string) bool {
		_, err := tunables.Variables(recorded.Allocator, []string{setting})
		return err != nil || !tunables.IsKnown(recorded.Allocator, setting)
	})...)
}

// hostSettings returns those that give an allocator as many arenas as it would have had on the
// recording machine, where that had another number of processors than this one.
func hostSettings(allocator string, recorded trace.Footprint) []string {
	const mostCPUs = 1023
	switch cpus := int(min(recorded.CPUs, mostCPUs)); {
	case cpus == 0 || cpus == runtime.NumCPU():
		return nil
	case allocator == "glibc":
		return []string{fmt.Sprint("arena_max=", 8*cpus)}
	case allocator == "jemalloc" && cpus == 1:
		return []string{"narenas=1"}
	case allocator == "jemalloc":
		return []string{fmt.Sprint("narenas=", 4*cpus)}
	}
	return nil
}
