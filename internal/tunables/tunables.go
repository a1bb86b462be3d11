// Package tunables knows how the native allocators take settings from the environment.
// A setting is NAME=VALUE in the allocator's own terms, such as "arena_max=2".
package tunables

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// known lists the settings that bear on memory use, and do nothing else. Only these pass from the
// environment into a trace, or from a trace into a replay: others name files, or reserve huge pages.
var known = map[string][]string{
	"glibc": {"arena_max", "arena_test", "hugetlb", "mmap_max", "mmap_threshold", "mxfast", "perturb",
		"tcache_count", "tcache_max", "tcache_unsorted_limit", "top_pad", "trim_threshold"},
	"jemalloc": {"background_thread", "dirty_decay_ms", "lg_extent_max_active_fit", "lg_tcache_max", "metadata_thp",
		"muzzy_decay_ms", "narenas", "oversize_threshold", "percpu_arena", "retain", "tcache", "tcache_max", "thp"},
	"mimalloc": {"abandoned_page_decommit", "abandoned_page_purge", "allow_decommit", "arena_eager_commit", "arena_purge_mult",
		"decommit_delay", "eager_commit", "eager_commit_delay", "max_segment_reclaim", "page_reset", "purge_decommits",
		"purge_delay", "reset_delay", "segment_decommit_delay"},
	"tcmalloc": {"aggressive_decommit", "disable_memory_release", "max_total_thread_cache_bytes", "release_rate", "transfer_num_obj"},
}

var form = regexp.MustCompile(`^(\w+)=([\w.-]+)$`)

// IsKnown says whether a setting is well formed, and among those that a trace may hold.
func IsKnown(allocator, setting string) bool {
	parts := form.FindStringSubmatch(setting)
	return parts != nil && slices.Contains(known[allocator], parts[1])
}

// Read returns the known settings that some variables give an allocator. A later one overrides an earlier.
func Read(allocator string, variables []string) []string {
	var plain, listed []string // glibc's list overrides its older variables
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		prefix, key, _ := strings.Cut(strings.ToLower(name), "_")
		switch {
		case allocator == "glibc" && name == "GLIBC_TUNABLES":
			for tunable := range strings.SplitSeq(value, ":") {
				listed = append(listed, strings.TrimPrefix(tunable, "glibc.malloc."))
			}
		case allocator == "jemalloc" && name == "MALLOC_CONF":
			listed = strings.Split(strings.ReplaceAll(value, ":", "="), ",")
		case allocator == "glibc" && prefix == "malloc":
			// Only the two that count arenas have no underscore at the end.
			if strings.HasPrefix(key, "arena_") != strings.HasSuffix(key, "_") {
				plain = append(plain, strings.TrimSuffix(key, "_")+"="+value)
			}
		case allocator == prefix:
			plain = append(plain, key+"="+value)
		}
	}
	return slices.DeleteFunc(append(plain, listed...), func(setting string) bool { return !IsKnown(allocator, setting) })
}

var glibcNumber = regexp.MustCompile(`^(\d+|0[xX][[:xdigit:]]+)$`)

// Variables returns the environment that gives an allocator some settings.
func Variables(allocator string, settings []string) (variables []string, err error) {
	var list []string
	for _, setting := range settings {
		parts := form.FindStringSubmatch(setting)
		if parts == nil {
			return nil, fmt.Errorf("write each of %s's settings as NAME=VALUE, not %q", allocator, setting)
		}
		switch key, value := strings.ToLower(parts[1]), parts[2]; allocator {
		case "glibc": // which ignores what it does not know, so a typo would pass for "no effect"
			if !slices.Contains(known[allocator], key) {
				return nil, fmt.Errorf("glibc has no setting %q; it has %s", key, strings.Join(known[allocator], ", "))
			} else if !glibcNumber.MatchString(value) {
				return nil, fmt.Errorf("glibc's %s takes a number or a size, not %q", key, value)
			}
			list = append(list, "glibc.malloc."+key+"="+value)
		case "jemalloc":
			list = append(list, key+":"+value)
		default:
			variables = append(variables, strings.ToUpper(allocator+"_"+key)+"="+value)
		}
	}
	switch {
	case len(list) == 0:
		return variables, nil
	case allocator == "glibc":
		return []string{"GLIBC_TUNABLES=" + strings.Join(list, ":")}, nil
	}
	// With abort_conf, jemalloc refuses to start with a setting that it does not take.
	return []string{"MALLOC_CONF=abort_conf:true," + strings.Join(list, ",")}, nil
}
