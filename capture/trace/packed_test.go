package trace_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// zipped makes a zip from pairs of a name and its content.
func zipped(method uint16, entries ...string) string {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for i := 0; i < len(entries); i += 2 {
		w, _ := archive.CreateHeader(&zip.FileHeader{Name: entries[i], Method: method})
		io.WriteString(w, entries[i+1])
	}
	archive.Close()
	return out.String()
}

// filtered returns what a program prints when it is given some text through a pipe.
func filtered(t *testing.T, text string, words ...string) string {
	testkit.Need(t, words[0])
	command := exec.Command(words[0], words[1:]...)
	command.Stdin = strings.NewReader(text)
	output, err := command.Output()
	if err != nil {
		t.Fatal(words, err)
	}
	return string(output)
}

// readPiped counts the events in a file that cannot seek, and the bytes allocated to read it.
func readPiped(file string) (events int, allocated uint64, err error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	reader, err := trace.NewReader(struct{ io.Reader }{strings.NewReader(file)})
	if err == nil {
		for reader.Scan() {
			events += len(reader.Events())
		}
		err = reader.Err()
		reader.Close()
	}
	runtime.ReadMemStats(&after)
	return events, after.TotalAlloc - before.TotalAlloc, err
}

func checkReadsAs(t *testing.T, what, file, plain string) {
	t.Helper()
	got, err := testkit.Decode([]byte(file))
	want := mustDecode(t, []byte(plain))
	testkit.Equal(t, what, []any{calls(got), got.Complete, err}, []any{calls(want), true, nil})
	events, allocated, err := readPiped(file)
	testkit.Equal(t, what+", piped", []any{events, allocated < 64<<20, err}, []any{len(want.Events), true, nil})
}

func TestZipOfOneTrace(t *testing.T) {
	text := fixture(t, "android")
	for what, file := range map[string]string{
		"deflated":    zipped(zip.Deflate, "a.txt", text),
		"stored":      zipped(zip.Store, "a.txt", text),
		"litter":      zipped(zip.Deflate, "d/", "", "__MACOSX/d/._a.txt", "\x00\x05", "d/.DS_Store", "x", "d/a.txt", text),
		"with a note": zipped(zip.Deflate, "README", "A trace of the camera.\n", "a.txt", text),
		"zstd inside": zipped(zip.Store, "a.zst", compressed(text, asZstd)),
		"gzip inside": zipped(zip.Store, "a.gz", compressed(text, asGzip)),
	} {
		checkReadsAs(t, what, file, text)
	}
	got := mustDecode(t, []byte(zipped(zip.Store, "README", "Hello.\n", "a.txt", text)))
	testkit.Contains(t, strings.Join(got.Warnings, " "), `read "a.txt" from the zip`, `"README"`)
}

func TestZip64(t *testing.T) {
	text, path := fixture(t, "android"), t.TempDir()+"/a.zip"
	filtered(t, text, "zip", "-q", "-fz", path, "-")
	testkit.Equal(t, "from a file", calls(testkit.Read(t, path)), calls(mustDecode(t, []byte(text))))
	checkReadsAs(t, "written to a pipe", filtered(t, text, "zip", "-q", "-", "-"), text)
}

func TestZipsThatAreRefused(t *testing.T) {
	const text = "a 0x10\nf 0x10\n"
	sound := zipped(zip.Store, "a.txt", text)
	withDirectoryByte := func(offset int, value byte) string {
		file := []byte(sound)
		file[strings.Index(sound, "PK\x01\x02")+offset] = value
		return string(file)
	}
	var many, long []string
	for i := range 65 {
		many = append(many, fmt.Sprint(i), "")
		long = append(long, strings.Repeat("d", 20_000)+"/", "")
	}
	for want, file := range map[string]string{
		`2 traces ("a.txt", "b.txt")`:         zipped(zip.Deflate, "a.txt", text, "README", "Hello.\n", "b.txt", text),
		`no trace that heaptape reads, only `: zipped(zip.Deflate, "a", "Hello.\n", "b", sound),
		"holds no file":                       zipped(zip.Store),
		"cut or damaged":                      sound[:len(sound)-30],
		"checksum error":                      strings.Replace(sound, "f 0x10", "f 0x20", 1),
		"encrypted":                           withDirectoryByte(8, 1),
		"its method is 12":                    withDirectoryByte(10, 12),
		"limit of 64 files":                   zipped(zip.Store, many...),
		"directory is larger":                 zipped(zip.Store, long...),
		"longer than the limit":               zipped(zip.Deflate, "bomb", text+strings.Repeat("x", 5<<20)),
	} {
		_, _, err := readPiped(file)
		testkit.Contains(t, fmt.Sprint(err), want)
	}
}

func TestZstdLong(t *testing.T) {
	text := fixture(t, "android")
	long := filtered(t, text, "zstd", "--long=31")
	checkReadsAs(t, "from a pipe", long, text)
	checkReadsAs(t, "two frames", long+long, text+text)
}

// A longFrame builds a zstd frame that asks for a window of 2 GiB.
type longFrame []byte

func newLongFrame() longFrame { return longFrame("\x28\xb5\x2f\xfd\x00\xa8") }

func (f longFrame) block(kind, size int, body string) longFrame {
	return append(append(f, byte(size<<3|kind<<1), byte(size>>5), byte(size>>13)), body...)
}

func (f longFrame) text(text string) longFrame { return f.block(0, len(text), text) }
func (f longFrame) end() string                { return string(f) + "\x01\x00\x00" }

// filler adds a malloc and then a blank line of 1 MiB, some number of times.
func (f longFrame) filler(mebibytes int) longFrame {
	for range mebibytes {
		f = f.text("a 0x20\n")
		for range 7 {
			f = f.block(1, 128<<10, " ")
		}
		f = f.block(1, 128<<10-8, " ").text("\n")
	}
	return f
}

// repeat adds seven bytes from some way back, as one sequence whose three codes are given outright.
func (f longFrame) repeat(exponent, distance int) longFrame {
	bits := binary.LittleEndian.AppendUint32(nil, uint32(distance+3))[:exponent/8+1]
	body := string(append([]byte{0, 1, 0x54, 0, byte(exponent), 7 - 3}, bits...))
	return f.block(2, len(body), body)
}

func TestZstdWindowGrowsAsItIsNeeded(t *testing.T) {
	events, _, err := readPiped(newLongFrame().filler(33).repeat(25, 33<<20).text("a 0x30\n").end())
	testkit.Equal(t, "a match beyond the first window", []any{events, err}, []any{35, nil})
}

func TestHostileLongFramesTakeLittleMemory(t *testing.T) {
	zeros := newLongFrame()
	for range 50_000 {
		zeros = zeros.block(1, 128<<10, "\x00")
	}
	for want, file := range map[string]string{
		"not a trace":                       zeros.end(),
		"larger than the limit of 2048 MiB": "\x28\xb5\x2f\xfd\x00\xb0\x01\x00\x00",
		"damaged near its start":            newLongFrame().text("hello\n").repeat(30, 1<<30).end(),
	} {
		_, allocated, err := readPiped(file)
		testkit.Contains(t, fmt.Sprint(err), want)
		testkit.Equal(t, want+": little memory", allocated < 64<<20, true)
	}
}

func TestZstdWindowIsInProportionToTheFile(t *testing.T) {
	testkit.Slow(t)
	_, allocated, err := readPiped(newLongFrame().filler(129).repeat(27, 129<<20).end())
	testkit.Contains(t, fmt.Sprint(err), "the limit for so small a file")
	testkit.Equal(t, "within two windows", allocated < 200<<20, true)

	for _, padding := range []int{1, 170} { // enough to earn a larger window, and too much to keep
		frame := newLongFrame()
		for range padding {
			frame = frame.text(fmt.Sprintf("a 0x%x%100000s\n", rand.Uint64(), ""))
		}
		events, _, err := readPiped(frame.filler(129).repeat(27, 129<<20).end())
		testkit.Equal(t, "a far match", []any{events, err}, []any{padding + 130, nil})
	}
}
