package timing

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/units"
)

// An allocator's name may be followed by its own settings, as in "glibc:arena_max=2:top_pad=1MiB".

// glibc ignores a tunable that it does not know, so a typo would pass for "no effect".
var glibcTunables = []string{"arena_max", "arena_test", "hugetlb", "mmap_max", "mmap_threshold", "mxfast", "perturb",
	"tcache_count", "tcache_max", "tcache_unsorted_limit", "top_pad", "trim_threshold"}

var settingForm = regexp.MustCompile(`^(\w+)=([\w.-]+)$`)

// splitSettings returns the allocator that a name begins with, and the variables that give it the rest.
func splitSettings(name string) (allocator string, environment []string, err error) {
	allocator, rest, found := strings.Cut(name, ":")
	if _, native := libraries[allocator]; !found || !native {
		return name, nil, nil
	}
	var settings []string
	for text := range strings.SplitSeq(rest, ":") {
		parts := settingForm.FindStringSubmatch(text)
		if parts == nil {
			return "", nil, fmt.Errorf("%s: write each setting as NAME=VALUE, not %q", name, text)
		}
		key, value := strings.ToLower(parts[1]), parts[2]
		if size, err := units.ParseBytes(value); err == nil && strings.ContainsAny(value, "KMGkmg") {
			value = fmt.Sprint(size)
		}
		switch allocator {
		case "glibc":
			if !slices.Contains(glibcTunables, key) {
				return "", nil, fmt.Errorf("glibc has no setting %q; it has %s", key, strings.Join(glibcTunables, ", "))
			} else if strings.Trim(value, "0123456789") != "" {
				return "", nil, fmt.Errorf("glibc's %s takes a number or a size, not %q", key, value)
			}
			settings = append(settings, "glibc.malloc."+key+"="+value)
		case "jemalloc":
			settings = append(settings, key+":"+value)
		default:
			environment = append(environment, strings.ToUpper(allocator+"_"+key)+"="+value)
		}
	}
	switch allocator {
	case "glibc":
		environment = []string{"GLIBC_TUNABLES=" + strings.Join(settings, ":")}
	case "jemalloc": // which then refuses to start with a setting that it does not take
		environment = []string{"MALLOC_CONF=abort_conf:true," + strings.Join(settings, ",")}
	}
	return allocator, environment, nil
}
