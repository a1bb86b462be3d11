// Package units reads and writes sizes, counts and times as people do.
package units

import (
	"fmt"
	"math"
	"math/bits"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Bytes writes a size with about three digits: "4 MiB", "4.01 KiB", "748 MiB".
func Bytes(n uint64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	unit := (bits.Len64(n) - 1) / 10
	if whole := n >> (10 * unit); whole<<(10*unit) == n {
		return fmt.Sprintf("%d %ciB", whole, " KMGTPE"[unit])
	}
	return fmt.Sprintf("%s %ciB", Short(float64(n)/float64(uint64(1)<<(10*unit))), " KMGTPE"[unit])
}

// Sizes writes a list of sizes.
func Sizes(list []uint64, separator string) string {
	var words []string
	for _, size := range list {
		words = append(words, Bytes(size))
	}
	return strings.Join(words, separator)
}

// Compact writes sizes with no spaces, as a flag takes them.
func Compact(list ...uint64) string { return strings.ReplaceAll(Sizes(list, ","), " ", "") }

// Short writes a number with three digits, or more before the point.
func Short(x float64) string {
	switch {
	case math.Abs(x) >= 99.95:
		return fmt.Sprintf("%.0f", x)
	case math.Abs(x) >= 9.995:
		return fmt.Sprintf("%.1f", x)
	}
	return fmt.Sprintf("%.2f", x)
}

// Count writes a number with its thousands apart.
func Count[N int | uint32 | uint64](n N) string {
	digits := strconv.FormatUint(uint64(n), 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Plural writes a count of things whose plural adds -s or -es.
func Plural[N int | uint32 | uint64](n N, noun string) string {
	switch {
	case n == 1:
		return "1 " + noun
	case strings.HasSuffix(noun, "s"):
		return Count(n) + " " + noun + "es"
	}
	return Count(n) + " " + noun + "s"
}

// Verb chooses the form that agrees with a count.
func Verb(n uint64, singular, plural string) string {
	if n == 1 {
		return singular
	}
	return plural
}

// Percent writes a share.
func Percent(part, whole uint64) string {
	switch share := 100 * float64(part) / float64(whole); {
	case part == 0 || whole == 0:
		return "0%"
	case share < 0.01:
		return "<0.01%"
	case share < 1:
		return fmt.Sprintf("%.2f%%", share)
	case share > 99 && part < whole:
		return fmt.Sprintf("%.1f%%", min(share, 99.9))
	default:
		return fmt.Sprintf("%.0f%%", share)
	}
}

// Duration writes a time with three digits.
func Duration(d time.Duration) string {
	switch {
	case d < time.Microsecond:
		return fmt.Sprintf("%d ns", d)
	case d < time.Millisecond:
		return Short(float64(d)/1e3) + " µs"
	case d < time.Second:
		return Short(float64(d)/1e6) + " ms"
	}
	return Short(d.Seconds()) + " s"
}

// Microseconds writes a time on a trace's clock.
func Microseconds(t int64) string { return Duration(time.Duration(t) * time.Microsecond) }

var quantity = regexp.MustCompile(`^((?:\d{1,3}(?:,\d{3})+|[\d_]*\d)(?:\.\d+)?(?:e\+?\d+)?)\s*([kmgt]?)(i?b?|bytes?)$`)

// ParseBytes reads 4194304, 4MiB, 4M, 4mb or 1.5 GiB. Every prefix is a power of 1,024.
func ParseBytes(text string) (uint64, error) {
	if n, ok := parse(text, 1024); ok {
		return n, nil
	}
	return 0, fmt.Errorf("%q is not a size; write it like 4096, 64KiB or 4M", text)
}

// ParseCount reads 1000000, 1e6 or 1M. Every prefix is a power of 1,000.
func ParseCount(text string) (uint64, error) {
	if n, ok := parse(text, 1000); ok && !strings.ContainsAny(text, "bBiI") {
		return n, nil
	}
	return 0, fmt.Errorf("%q is not a count; write it like 5000, 1e6 or 2M", text)
}

func parse(text string, base float64) (uint64, bool) {
	parts := quantity.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		return 0, false
	}
	n, err := strconv.ParseFloat(strings.NewReplacer(",", "", "_", "").Replace(parts[1]), 64)
	if parts[2] != "" {
		n *= math.Pow(base, float64(strings.Index("kmgt", parts[2])+1))
	}
	return uint64(math.Round(n)), err == nil && n < 1<<63 && (parts[2] != "" || n == math.Trunc(n))
}

// ParsePowerOfTwo is like ParseBytes, for a size that must be a power of two.
func ParsePowerOfTwo(text string) (uint64, error) {
	n, err := ParseBytes(text)
	if err != nil || bits.OnesCount64(n) == 1 {
		return n, err
	}
	below := uint64(1) << max(bits.Len64(n)-1, 0)
	return 0, fmt.Errorf("%s is not a power of two; the nearest are %s and %s", text, both(below), both(2*below))
}

func both(n uint64) string {
	if n < 1024 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s (%d)", Bytes(n), n)
}
