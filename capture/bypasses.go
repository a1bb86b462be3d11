package capture

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
)

// givesOrTakesBlocks matches the functions of allocators that the shim does not wrap. Those that
// only ask or tune, such as mallctl and malloc_usable_size, leave the trace whole.
var givesOrTakesBlocks = regexp.MustCompile(strings.Join([]string{
	`^(je_)?([mrx]|s?d)allocx$`,
	`^(mi|tc|scalable)_(heap_)?(u?(re)?[mcz]?alloc|reallocf|c?free|new|delete|mbsdup|wcsdup|strn?dup|expand|aligned_|(posix_)?memalign|p?valloc|realpath)`,
	`^_*(reallocf|reallocarr|recallocarray|freezero|vfree|aligned_malloc|posix_memalign|strn?dup|mbsdup)$`,
	`^_*(realpath|canonicalize_file_name|v?asprintf(_chk)?|getline|getdelim|getcwd|get_current_dir_name)$`,
}, "|"))

var onlyAsks = regexp.MustCompile(`_(usable_|good_)?size$|^scalable_allocation_`)

// noteBypass warns of calls that go round the shim, and marks the process as lacking them.
func (c *collector) noteBypass(p *process, bypass rings.Bypass) {
	warn := func(cause trace.Cause, problem string) {
		c.warnings.add("%s %s", p.executable, problem)
		c.omit(p, cause)
	}
	switch name := bypass.Name; bypass.Way {
	case rings.Ahead:
		if name == "" { // launch.BlindSpot names the allocator
			c.omit(p, trace.Bypassed)
		} else if sanitizerLibrary.MatchString(filepath.Base(name)) {
			warn(trace.UnseenAllocator, launch.UsesSanitizer(filepath.Base(name)))
		} else {
			warn(trace.Bypassed, "takes malloc from "+name+", which LD_PRELOAD puts before heaptape's shim, so calls that it "+
				"serves itself are not in the trace; add it after what is there: LD_PRELOAD=\"$LD_PRELOAD:"+name+"\"")
		}
	case rings.Sanitizer:
		warn(trace.UnseenAllocator, launch.UsesSanitizer(filepath.Base(name)))
	case rings.Import:
		if givesOrTakesBlocks.MatchString(name) && !onlyAsks.MatchString(name) {
			warn(trace.Bypassed, "may call its allocator's own "+name+", and such calls are not in the trace; build it to use malloc and free")
		}
	case rings.Deepbind:
		warn(trace.Bypassed, "opened "+name+" with RTLD_DEEPBIND, so that library's calls go straight to libc and are not in the trace; "+
			"they are recorded when the program's allocator is glibc's")
	case rings.LookUp:
		warn(trace.Bypassed, "looked "+name+" up in one library by dlsym, and calls made that way are not in the trace; "+
			"they are recorded when the program's allocator is glibc's")
	case rings.Dlmopen:
		warn(trace.UnseenAllocator, "opened "+name+" with dlmopen, which gives it a libc and a heap of its own that are not in the trace; "+
			"open it with dlopen to record it")
	}
}

var sanitizerLibrary = regexp.MustCompile(`^lib(clang_rt\.)?(hw)?[atlm]san\b`)

// omit marks a process and its forks, which may have been found before their parent's news was read.
func (c *collector) omit(p *process, cause trace.Cause) {
	if slices.Contains(p.omitted, cause) {
		return
	}
	p.omitted = append(p.omitted, cause)
	c.catalog.Omissions = append(c.catalog.Omissions, trace.Omission{Process: p.id, Cause: cause})
	for _, child := range c.processes {
		if child.parent == p.number {
			c.omit(child, cause)
		}
	}
}
