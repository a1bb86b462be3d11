package trace_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/klauspost/compress/zstd"
)

var textFixtures = []string{"v1", "pageslab", "mtrace", "android", "valgrind", "valgrind-3.27", "heaptrack", "heaptrack-raw"}

func fixture(t testing.TB, name string) string {
	text, err := os.ReadFile(testkit.Path("testdata/traces/" + name + ".txt"))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// calls lists a trace's events, but for their positions.
func calls(whole testkit.Trace) (list []string) {
	for _, e := range whole.Events {
		list = append(list, fmt.Sprintf("%v t%d s%d @%d %x>%x %d/%d", e.Kind, e.Thread, e.Stack, e.Time, e.Old, e.Addr, e.Size, e.Align))
	}
	return list
}

func smalloclog(words ...any) string {
	file := []byte("3\x08")
	for _, word := range words {
		if letter, ok := word.(rune); ok {
			file = append(file, byte(letter))
		} else {
			file = binary.LittleEndian.AppendUint64(file, uint64(word.(int)))
		}
	}
	return string(file)
}

func TestForeignEvents(t *testing.T) {
	for _, c := range []struct{ file, want string }{
		{fixture(t, "android"), "gap t1 s0 @0 0>0 0/0, free t1 s0 @0 0>7000000010 0/0, " +
			"malloc t1 s0 @0 0>7000001000 100/0, calloc t2 s0 @2 0>7000002000 100/0, " +
			"realloc t2 s0 @4 7000001000>7000003000 3000/0, memalign t1 s0 @6 0>7000004000 50/64, " +
			"thread-end t2 s0 @6 0>0 0/0, free t1 s0 @8 0>7000003000 0/0"},
		{"7: thread_done 0x0\n7: free 0x10\n", // a tid that is used again is another thread
			"gap t1 s0 @0 0>0 0/0, thread-end t1 s0 @0 0>0 0/0, free t2 s0 @0 0>10 0/0"},
		{"v 10400 3\na 8 0\n+ 0\n+ 0\nc 2\n- 0\n- 0\n- 0\n", // a free takes the latest block, or a label that none has
			"malloc t1 s0 @0 0>1 8/0, malloc t1 s0 @0 0>2 8/0, free t1 s0 @2000 0>2 0/0, free t1 s0 @2000 0>1 0/0, " +
				"free t1 s0 @2000 0>3 0/0"},
		{"a 0x10 and more\nf 0X10\n", "malloc t1 s0 @0 0>10 64/0, free t1 s0 @0 0>10 0/0"},
		{smalloclog('a', 5, 8, 0x10, 'r', 0x10, 5, 8, 9, 0x20, 'd', 0x20),
			"memalign t1 s0 @0 0>10 5/8, realloc t1 s0 @0 10>20 9/8, free t1 s0 @0 0>20 0/0"},
		{"= Start\n@ ./a b] + c:(f+1a)[0x99] + 0x10 0\n+ (nil) 0x5\n@ [0x77] ! 0x10 0xff\n< 0x10\n> 0x20 0x8\n",
			"malloc t1 s1 @0 0>10 0/0, malloc t1 s0 @0 0>0 5/0, realloc t1 s2 @0 10>0 255/0, realloc t1 s0 @0 10>20 8/0"},
		{"--7-- realloc(0x0,7)malloc(7) = 0xA0\n--7-- realloc(0xA0,0)free(0xA0)\n--7--  = 0\n" +
			"prompt> --7-- _ZnwmSt11align_val_t(size 64, al 32) = 0xC0\n--7-- malloc_usable_size(0xC0) = 64\n--7-- _ZdlPvm(0xC0)\n" +
			"--7-- calloc(9223372036854775807,4)memalign(al 16, size 3) = 0xD0\n" +
			"--7-- malloc(18446744073709551615)Argument 'size' of function malloc has a fishy " +
			"(possibly negative) value: -1\n==7==    at 0x48: malloc\n--7--  = 0x0\n" +
			"--00:00:00:01.250 8-- free(0xD0)\n",
			"realloc t1 s0 @0 0>a0 7/0, realloc t1 s0 @0 a0>0 0/0, memalign t1 s0 @0 0>c0 64/32, free t1 s0 @0 0>c0 0/0, " +
				"calloc t1 s0 @0 0>0 18446744073709551615/0, memalign t1 s0 @0 0>d0 3/16, malloc t1 s0 @0 0>0 18446744073709551615/0, " +
				"gap t2 s0 @0 0>0 0/0, free t2 s0 @0 0>d0 0/0"},
	} {
		testkit.Equal(t, "events", strings.Join(calls(mustDecode(t, []byte(c.file))), ", "), c.want)
	}
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func compressed(text string, newWriter func(io.Writer) io.WriteCloser) string {
	var out bytes.Buffer
	w := newWriter(&out)
	io.WriteString(w, text)
	w.Close()
	return out.String()
}

func asGzip(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }
func asZstd(w io.Writer) io.WriteCloser { encoder, _ := zstd.NewWriter(w); return encoder }

func TestFilesAsPeopleHaveThem(t *testing.T) {
	for _, name := range textFixtures {
		text := fixture(t, name)
		crlf, lines := strings.ReplaceAll(text, "\n", "\r\n"), strings.SplitAfter(text, "\n")
		want := calls(mustDecode(t, []byte(text)))
		upperHex := []byte(text)
		for i := range upperHex {
			before := text[max(i-18, 0) : i+1]
			if j := strings.LastIndex(before[:len(before)-1], "0x"); j >= 0 && strings.Trim(before[j+2:], "0123456789abcdef") == "" {
				upperHex[i] = bytes.ToUpper(upperHex[i : i+1])[0]
			}
		}
		for change, variant := range map[string]string{
			"CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "BOM": "\ufeff" + text,
			"UTF-16": inUTF16(binary.LittleEndian, "\ufeff"+crlf), "UTF-16BE, no BOM": inUTF16(binary.BigEndian, text),
			"upper-case hex": string(upperHex), "tabs": strings.ReplaceAll(text, " ", "\t"),
			"blank lines and indents": strings.ReplaceAll(text, "\n", " \n\n  "), "no last line end": strings.TrimRight(text, "\n"),
			"gzip": compressed(text, asGzip), "zstd": compressed(text, asZstd),
			"noise": "$ ./program > log\n" + strings.Join(lines[:3], "") + "a line of the program's\n" +
				strings.Join(lines[3:], "") + "$ ",
		} {
			got, err := testkit.Decode([]byte(variant))
			testkit.Equal(t, name+", "+change, []any{calls(got), got.Complete, err}, []any{want, true, nil})
			skipped := strings.Contains(strings.Join(got.Warnings, " "), "skipped 3 of")
			testkit.Equal(t, name+", "+change+": skips", skipped, change == "noise")
		}
	}
}

// A cut may leave a line that looks whole, but then the reader says that it might not be.
func TestTextCutAtAnyByteIsNeverMisreadSilently(t *testing.T) {
	for _, name := range textFixtures {
		text := fixture(t, name)
		if name == "v1" && testkit.Effort == 1 {
			text = "heaptape-text 1\nthread-end\nmalloc time=15 size=640 addr=0x5000\nfree time=27 addr=0x5000\nend\n"
		}
		want := calls(mustDecode(t, []byte(text)))
		for size := max(len(text)/3, len(text)-120*testkit.Effort); size < len(text); size++ {
			got, err := testkit.Decode([]byte(text[:size]))
			if err != nil {
				t.Fatalf("%s cut at %d: %v", name, size, err)
			}
			if list := calls(got); fmt.Sprint(list) != fmt.Sprint(want[:len(list)]) {
				testkit.Contains(t, strings.Join(got.Warnings, " "), "may have been cut")
			}
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	for file, want := range map[string]string{
		"a 0x10\nf 0x1g\na 0x90\n":                          `line 2: the address, "0x1g", is no 64-bit hexadecimal number`,
		"a 0x10000000000000000\n":                           "line 1: the address",
		"+ 0x10 0x5\n< 0x10\n- 0x10\n":                      "line 3: a realloc's",
		"1: malloc 0x10 5\n1: calloc 0x20 5\n":              "line 2: the size is missing",
		"--1-- malloc(x) = 0x10\n":                          `line 1: the argument "x"`,
		"v 10400 3\na 10 0\n+ 7\n":                          "line 3: allocation 7 is not defined",
		"v 10400 4\n":                                       "heaptrack file version 4",
		"heaptape-text 3\n":                                 "trace format version 3",
		"HEAPTAPE\x03":                                      "trace format version 3",
		"heaptape-text 1\nmalloc stack=3\n":                 "line 2: stack 3 is not defined",
		"heaptape-text 1\nmalloc 3\n":                       `line 2: malloc has no field "3"`,
		"heaptape-text 1\nmalloc time=0x8000000000000000\n": "line 2: an event's time is negative, or overflows",
		"heaptape-text 1\nlocation 1\nstack 1 location=2\n": "line 3: stack 1 refers to something",
		smalloclog('d', 1) + "x":                            "damaged in record 2, at byte 11",
		"2\x08a":                                            "smalloclog version 2",
		"a 0x10\n" + strings.Repeat("x", 5<<20):             "line 2: longer than the limit",
		"v 1 3\ns 100001 x\n":                               "a string is longer than the limit",
		"v 1 3\ni 1 0\nt 1 0\n" + deepHeaptrackStack(9000):  "deeper than the limit of 8192",
	} {
		if _, err := testkit.Decode([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", file, err, want)
		}
	}
}

func deepHeaptrackStack(depth int) string {
	var text strings.Builder
	for i := range depth {
		fmt.Fprintf(&text, "t 1 %x\n", i+1)
	}
	return text.String()
}

// Each bomb would decompress to 64 GiB.
func TestBombsAreRefusedInLittleMemory(t *testing.T) {
	fillers := map[string]string{"\x00": "", "a": ""}
	if testkit.Effort > 1 {
		fillers["\n"] = ""
	}
	for filler := range fillers {
		fillers[filler] = strings.Repeat(compressed(strings.Repeat(filler, 16<<20), asZstd), 4096)
	}
	for _, start := range []string{"", "HEAPTAPE\x01", "HEAPTAPE\x01\x00\x00\x00\x40", "a 0x10\n", "3\x08"} {
		for filler := range fillers {
			if start == "3\x08" && filler == "a" {
				continue // a sound trace, and only long
			}
			bomb := []byte(compressed(start, asZstd) + fillers[filler])
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := testkit.Decode(bomb)
			runtime.ReadMemStats(&after)
			if err == nil || after.TotalAlloc-before.TotalAlloc > 64<<20 {
				t.Errorf("%q then %q: %v, after allocating %d bytes", start, filler, err, after.TotalAlloc-before.TotalAlloc)
			}
		}
	}
}

func TestConvertKeepsEverything(t *testing.T) {
	for _, name := range textFixtures {
		text := []byte(fixture(t, name))
		var converted bytes.Buffer
		reader, _ := trace.NewReader(bytes.NewReader(text))
		if err := trace.Convert(&converted, reader); err != nil {
			t.Fatal(err)
		}
		want := mustDecode(t, text)
		for _, file := range []string{converted.String(), compressed(converted.String(), asGzip), string(dump(t, text))} {
			got := mustDecode(t, []byte(file))
			testkit.Equal(t, name, []any{calls(got), *got.Catalog, got.Warnings}, []any{calls(want), *want.Catalog, want.Warnings})
		}
	}
}

func BenchmarkPageSlab(b *testing.B) {
	text := []byte(strings.Repeat("a 0x7f0000001040\nf 0x7f0000001040\n", 500_000))
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		reader, _ := trace.NewReader(bytes.NewReader(text))
		for reader.Scan() {
		}
	}
}
