package foreign

import (
	"bytes"
	"regexp"
)

// textSearched is how much of a file is searched for the marks of another tool's text.
const textSearched = 64 << 10

// tracerPrefix matches what strace and ltrace may put before a call: a pid, a time and an address.
const tracerPrefix = `^(\[pid +\d+\] |\d+ +)?( *[\d:.]+ )?(\[\w+\] )?`

// textLookAlikes are tried in order. In a pattern, ^ and $ match at each line of the tidied text.
var textLookAlikes = []struct{ pattern, what, remedy string }{
	{`^time_unit: \w+$|^mem_heap_B=\d`, "massif's output", "read it with ms_print; " + holdsNoCalls},
	{`^Massif arguments:`, "ms_print's text", holdsNoCalls},
	{`"dhatFileVersion"`, "DHAT's output", "read it with dh_view.html; " + holdsNoCalls},
	{`^# callgrind format|^events: +Ir\b`, "callgrind's or cachegrind's output", recordInstead},
	{`<valgrindoutput>`, "valgrind's XML", "give the text log of a run with --trace-malloc=yes, or " + recordInstead},
	{`^==\d+== *(ERROR|WARNING): \w+Sanitizer`, "a sanitizer's report", recordInstead},
	{`^heap_v2/\d`, "a jemalloc heap profile", "read it with jeprof; " + holdsNoCalls},
	{`^heap profile: .*@ heap/\d`, "a Go heap profile in pprof's text form", "open it with `go tool pprof`; " + holdsNoCalls},
	{`^heap profile: +\d`, "a gperftools heap profile", "read it with pprof; " + holdsNoCalls},
	{`^___ Begin jemalloc statistics`, "jemalloc's statistics", holdsNoCalls},
	{`^MOST CALLS TO ALLOCATION FUNCTIONS|^PEAK MEMORY CONSUMERS|^peak heap memory consumption:|^reading file ".*" - please wait`,
		"heaptrack_print's text", "give the file that heaptrack wrote, heaptrack.NAME.PID.zst or .gz"},
	{`\A\s*v [0-9a-f]{5,}( ([014-9]|[0-9a-f]{2,}))?$`,
		"a heaptrack file of a version other than 2 and 3", recordInstead},
	{`^t [0-9a-f]+ [0-9a-f]+\n(.*\n){0,9}\+ [0-9a-f]+( [0-9a-f]+ [0-9a-f]+)?$`,
		"a heaptrack file that lacks its start", "give the whole file, from its \"v\" line"},
	{`^Memory not freed:$|^No memory leaks\.$`, "the mtrace script's report", "give the file that MALLOC_TRACE named"},
	{tracerPrefix + `(\S+->\w+|__libc_start_main|malloc|calloc|realloc|free)\(.*(\) += |<unfinished)`, "ltrace's output", recordInstead},
	{tracerPrefix + `(execve|brk|mmap2?|munmap|openat|read|write|close|futex|exit_group)\(.*\) += `,
		"strace's output", "it shows system calls, and not the heap's; " + recordInstead},
	{`\A\s*(\{\s*"|\[\s*\{)`, "JSON", "if it is a report, give the trace that it was made from"},
}

// RefuseText names a file in which no format's records were found, if it can tell what it is.
func RefuseText(sample []byte) error {
	text := tidy(sample)
	for _, other := range textLookAlikes {
		if regexp.MustCompile("(?m)" + other.pattern).Match(text) {
			return refusal(other.what, other.remedy)
		}
	}
	return nil
}

// RefuseValgrind names a valgrind log, given all of a file in which there are no calls.
func RefuseValgrind(sample []byte) error {
	if regexp.MustCompile(`(?m)^==[\d:. ]*\d==( |$)`).Match(tidy(sample)) {
		return errNoValgrindCalls
	}
	return nil
}

// RefuseMallocLab names a script of the malloc lab's: "a ID SIZE", "r ID SIZE" and "f ID". Its lines
// could pass for an a/f trace's, but an ID is a small decimal number, and has no 0x.
func RefuseMallocLab(sample []byte) error {
	text := tidy(sample)
	allocation := regexp.MustCompile(`(?mi)^a \d{1,7} \d+$`)
	otherFormat := regexp.MustCompile(`(?mi)^[af] 0x|^t [0-9a-f]+ [0-9a-f]+$|^\+ [0-9a-f]+$`) // a/f's, or heaptrack's
	if otherFormat.Match(text) || !allocation.Match(text) {
		return nil
	}
	return refusal("a malloc-lab script (.rep)", "it has IDs in place of addresses; "+
		"record a driver that runs it on libc's malloc, as with `heaptape record ./mdriver -l -f FILE`")
}

// tidy returns the start of some text, with one space between words and none around a line.
func tidy(sample []byte) (text []byte) {
	sample = bytes.TrimPrefix(sample[:min(len(sample), textSearched)], []byte("\ufeff"))
	for line := range bytes.Lines(sample) {
		text = append(append(text, bytes.Join(bytes.Fields(line), []byte(" "))...), '\n')
	}
	return text
}
