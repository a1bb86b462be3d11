package hooks

import (
	"debug/elf"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// Each function is at 0x1000 and moves to 0x2000. A bar marks its end, if padding follows.
func TestMovedInstructionsLeadWhereTheyDid(t *testing.T) {
	for _, c := range []struct{ name, code, want string }{
		{"plain", "55 4889e5 4157 c3", "55 4889e5 4157 e9fbefffff"},
		{"endbr64", "f30f1efa 55 c3", "f30f1efa 55 e9fbefffff"},
		{"a relative operand before an immediate", "833d10000000 00 c3", "833d10f0ffff 00 e9fbefffff"},
		{"a short branch", "4885ff 7401 90 c3", "4885ff 0f84fdefffff e9f7efffff"},
		{"a call", "4883ec08 e800010000 c3", "4883ec08 6809100000 c744240400000000 e9f3f0ffff"},
		{"a short jump, and padding", "eb10 | cccccc", "e90df0ffff"},
		{"too short", "c3 | 55 4889e5 90", "too short"},
		{"a loop at its start", "31c0 ffc0 39f8 75fa c3", "jumps back"},
		{"the same, after AVX", "31c0 ffc0 39f8 c5f877 75f7 c3", "jumps back"},
		{"jrcxz", "e305 909090 9090 c3", "cannot be moved"},
	} {
		own, _, _ := strings.Cut(strings.ReplaceAll(c.code, " ", ""), "|")
		code, _ := hex.DecodeString(strings.NewReplacer(" ", "", "|", "").Replace(c.code))
		moved, err := moveStart(code, 0x1000, uint64(len(own)/2), 0x2000)
		if err != nil {
			testkit.Contains(t, err.Error(), c.want)
		} else {
			testkit.Equal(t, c.name, hex.EncodeToString(moved), strings.ReplaceAll(c.want, " ", ""))
		}
	}
	_, err := moveStart([]byte{0x55, 0x48, 0x89, 0xe5, 0x90, 0xc3}, 0x1000, 6, 1<<40)
	testkit.Contains(t, fmt.Sprint(err), "near enough")
}

func TestOnlyWhatCanAllocateAndFreeIsAnAllocator(t *testing.T) {
	for names, want := range map[string]string{
		"_Znwm _ZdlPv": "none", "mi_open mi_malloc": "none", "malloc free __sanitizer_get_allocated_size": "none",
		"mi_malloc mi_free mi_heap_new mi_usable_size _Znwm": "mimalloc: mi_free, mi_malloc",
		"malloc free strdup __libc_alloca_cutoff":            "glibc: free, malloc",
		"_rjem_mallocx _rjem_sdallocx _rjem_nallocx":         "jemalloc: _rjem_mallocx, _rjem_sdallocx",
	} {
		var symbols []elf.Symbol
		for i, name := range strings.Fields(names) {
			symbols = append(symbols, elf.Symbol{Name: name, Info: byte(elf.STT_FUNC), Section: 1, Value: uint64(16 * i)})
		}
		got := "none"
		if a := Among(symbols); a != nil {
			got = a.Name + ": " + a.Describe()
		}
		testkit.Equal(t, names, got, want)
	}
}
