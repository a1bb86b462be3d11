package report

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay"
	"github.com/klauspost/compress/zstd"
)

// survives demands that nothing panic on a file, and that what can be read can be converted and
// read again to the same events.
func survives(t *testing.T, file []byte) {
	whole, err := testkit.Decode(file)
	if err != nil {
		return
	}
	var converted bytes.Buffer
	reader, _ := trace.NewReader(bytes.NewReader(file))
	defer reader.Close()
	if err := trace.Convert(&converted, reader); err != nil {
		t.Fatal(err)
	}
	if again, err := testkit.Decode(converted.Bytes()); err != nil || len(again.Events) != len(whole.Events) {
		t.Fatalf("%d events became %d: %v", len(whole.Events), len(again.Events), err)
	}
	replay.Check(bytes.NewReader(file), replay.CheckOptions{})
	if err := build(t, bytes.NewReader(file), Options{}).WriteProfile(io.Discard, ""); err != nil {
		t.Fatal(err)
	}
}

func FuzzTextFormats(f *testing.F) {
	paths, _ := filepath.Glob(testkit.Path("testdata/traces/*.txt"))
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		f.Add(text[:min(len(text), 3000)])
	}
	f.Fuzz(survives)
}

func FuzzSmalloclog(f *testing.F) {
	f.Add([]byte("a\x05\x00\x00\x00\x08\x00\x00\x00\x10\x00\x00\x00d\x10\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, records []byte) { survives(t, append([]byte("3\x04"), records...)) })
}

// The fuzzer's bytes get a sound checksum, or it would never reach the records.
func FuzzChunk(f *testing.F) {
	file, _ := os.ReadFile(testkit.Path("testdata/traces/v1.tape.zst"))
	decoder, _ := zstd.NewReader(nil)
	defer decoder.Close()
	plain, _ := decoder.DecodeAll(file, nil)
	f.Add(plain[9+4 : len(plain)-4])
	f.Fuzz(func(t *testing.T, records []byte) {
		chunk := append(binary.LittleEndian.AppendUint32(nil, uint32(len(records))), records...)
		survives(t, binary.LittleEndian.AppendUint32(append([]byte("HEAPTAPE\x01"), chunk...), crc32.Checksum(chunk, crc32.MakeTable(crc32.Castagnoli))))
	})
}
