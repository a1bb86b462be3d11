package trace_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func checkRefusedAs(t *testing.T, file, want string) {
	t.Helper()
	for _, file := range []string{file, compressed(file, asGzip)} {
		if _, err := testkit.Decode([]byte(file)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q: got %v, want %s", file, err, want)
		}
	}
}

func TestBinaryFilesAreRefusedByName(t *testing.T) {
	const inside = "\na 0x10\nf 0x10\na 0x10\nf 0x10\n" // which must not be taken for the file
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	w.WriteHeader(&tar.Header{Name: "trace.txt"})
	w.Close()
	for start, want := range map[string]string{
		archive.String():           "a tar archive",
		"\x7fELF\x02\x01\x01\x00":  "an ELF file",
		"PAR1\x15\x00":             "a Parquet file",
		"\xfd7zXZ\x00":             "`xz -dc`",
		"BZh91AY&SY":               "`bzip2 -dc`",
		"\x04\x22\x4d\x18\x40\x40": "`lz4 -dc`",
		"memray\x00\x0b":           "a memray capture",
		"\x04\x22\x4d\x18\x40\x40\xc0\x90\x00\x00\x00\xf1\x03memray\x00": "a memray capture",
		"\x01\x34\x12\x00\x00\xf0":                                       "a bytehound capture",
		"\x0a\x04\x08\x01\x10\x02":                                       "a pprof profile",
		"\x48\x80\x01\x5a\x04\x08\x01\x10\x02":                           "a pprof profile",
		"\x89PNG\x00" + strings.Repeat("\n\x00junk", 9):                  "not a trace in a format",
	} {
		checkRefusedAs(t, start+inside, want)
	}
}

func TestOtherTextIsRefusedByName(t *testing.T) {
	var lab strings.Builder
	for id := 1000; id < 1200; id++ {
		fmt.Fprintf(&lab, "a %d 2040\nr %[1]d 4000\nf %[1]d\n", id)
	}
	const banner = "==7== Memcheck, a memory error detector\n==7== Command: ./a\n"
	for _, c := range []struct{ file, want string }{
		{"20000\n200\n600\n1\n" + lab.String(), "a malloc-lab script"},
		{lab.String(), "a malloc-lab script"},
		{"a 0 512\na 1 128\nf 0\nf 1\n", "a malloc-lab script"},
		{"desc: (none)\ncmd: ./a\ntime_unit: i\n#-----------\nsnapshot=0\n", "massif's output"},
		{"{\"dhatFileVersion\":2\n,\"mode\":\"heap\"\n", "DHAT's output"},
		{banner + "--7-- Reading syms from /a\n==7== HEAP SUMMARY:\n", "--trace-malloc=yes"},
		{banner + strings.Repeat("==7== "+strings.Repeat("x", 2000)+"\n", 600), "--trace-malloc=yes"},
		{"==7==ERROR: LeakSanitizer: detected memory leaks\n", "a sanitizer's report"},
		{"a->malloc(10)     = 0x5000\na->free(0x5000)   = <void>\n", "ltrace's output"},
		{"[pid 7] malloc(10)   = 0x5000\n", "ltrace's output"},
		{"7  10:00:01.5 brk(NULL)    = 0x5000\n+++ exited with 0 +++\n", "strace's output"},
		{"heap_v2/524288\n  t*: 1: 64 [0: 0]\n@ 0x4010 0x4020\n  t*: 1: 64 [0: 0]\n", "a jemalloc heap profile"},
		{"heap profile:  1:  64 [ 1:  64] @ heapprofile\n  1:  64 [ 1:  64] @ 0x4010\n", "a gperftools heap profile"},
		{"heap profile: 1: 64 [1: 64] @ heap/1048576\n", "a Go heap profile"},
		{"MOST CALLS TO ALLOCATION FUNCTIONS\n20 calls to allocation functions\n", "heaptrack_print's text"},
		{"v 10000 1\nX ./a\na 1000 1\n+ 0\n", "heaptrack file version 1"},
		{"v 20000 4\nsomething\nquite\nnew\n", "a heaptrack file of a version other"},
		{"v 10000\nX ./a\nt 1 0\n+ 20 1 5000\n", "a heaptrack file of a version other"},
		{"t 1 0\na 1000 1\n+ 0\n- 0\n", "a heaptrack file that lacks its start"},
		{"{\n  \"summary\": {}\n}\n", "this is JSON"},
		{"We ran\na 2024 study, and\na 5\nf x\na\n1: free beef\n- 0x10 is the address\n", "not a trace in a format"},
		{strings.Repeat("Some words.\n", 20) + "a 0x10 byte header\n", "not a trace in a format"},
	} {
		checkRefusedAs(t, c.file, c.want)
		checkRefusedAs(t, "\ufeff"+strings.ReplaceAll(c.file, "\n", "\r\n"), c.want)
	}
}

func TestATraceAmongAnotherToolsLinesIsRead(t *testing.T) {
	for _, other := range []string{strings.Repeat("==7== Memcheck\n", 8), "brk(NULL) = 0x5000\n", "a 12 34\n"} {
		got := mustDecode(t, []byte(other+"a 0x10\nf 0x10\n"))
		testkit.Equal(t, other, []any{got.Origin.Format, len(got.Events)}, []any{"a/f", 2})
	}
	testkit.Equal(t, "addresses with no 0x", len(mustDecode(t, []byte("a 55d000001008 64\nf 55d000001008\n")).Events), 2)
}
