package units

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestParsing(t *testing.T) {
	for _, text := range []string{"4MiB", "4M", "4mb", "4194304", "4 MB", "4096k", "4,194,304", "4Mi", " 0.00390625G ", "4194304 bytes"} {
		n, err := ParsePowerOfTwo(text)
		testkit.Equal(t, text, []any{n, err}, []any{4 << 20, nil})
	}
	for _, text := range []string{"", "M", "-4M", "4X", "1.5", "4,5M", "1e30"} {
		if n, err := ParseBytes(text); err == nil {
			t.Errorf("%q read as %d", text, n)
		}
	}
	_, err := ParsePowerOfTwo("3M")
	testkit.Equal(t, "error", err, "3M is not a power of two; the nearest are 2 MiB (2097152) and 4 MiB (4194304)")
	n, _ := ParseCount("1e6")
	m, _ := ParseCount("1M")
	testkit.Equal(t, "counts", []uint64{n, m}, []int{1e6, 1e6})
}

func TestFormatting(t *testing.T) {
	testkit.Equal(t, "texts", []string{Bytes(1023), Bytes(4 << 20), Bytes(4097), Bytes(784_704_000), Count(1234567), Plural(2, "process"), Percent(1, 300), Percent(9999, 10000), Microseconds(1500)},
		[]string{"1023 B", "4 MiB", "4.00 KiB", "748 MiB", "1,234,567", "2 processes", "0.33%", "99.9%", "1.50 ms"})
}
