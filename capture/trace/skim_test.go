package trace_test

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/klauspost/compress/zstd"
)

func TestSkimmingFindsWhatReadingDoes(t *testing.T) {
	look := func(file []byte, start func(*trace.Reader)) []any {
		r, err := trace.NewReader(bytes.NewReader(file))
		if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		for start(r); r.Scan(); {
			t.Fatal("it gave events")
		}
		return []any{r.Err(), r.Complete(), r.Count(1), r.Count(2), r.Catalog()}
	}
	file, _, flushed := sample(t, 9000, 4000) // so that each column has a frame of its own
	decoder, _ := zstd.NewReader(nil)
	defer decoder.Close()
	plain, _ := decoder.DecodeAll(file, nil)
	encoder, _ := zstd.NewWriter(nil)
	files := [][]byte{file, plain, encoder.EncodeAll(plain, nil), dump(t, file), file[:flushed[0]], plain[:len(plain)/2]}
	for size := 100; size < len(file)-10; size += 1009 {
		files = append(files, file[:size])
	}
	for i, file := range files {
		if got, want := look(file, (*trace.Reader).Skim), look(file, func(r *trace.Reader) { r.Only(0) }); !reflect.DeepEqual(got, want) {
			t.Fatalf("file %d, of %d bytes: got %v, want %v", i, len(file), got[:4], want[:4])
		}
	}
}
