package tunables

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestReadTakesOnlyTheAllocatorsOwnKnownSettings(t *testing.T) {
	variables := []string{
		"GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2:glibc.malloc.arena_max=2:glibc.malloc.top_pad=0x1000", "MALLOC_ARENA_MAX=4",
		"MALLOC_TRIM_THRESHOLD_=65536", "MALLOC_TOP_PAD=1", "MALLOC_ARENA_TEST_=1", "MALLOC_PASSWORD_=secret",
		"MALLOC_CONF=narenas:1,prof_prefix:secret,dirty_decay_ms:-1", "MIMALLOC_PURGE_DELAY=0", "MIMALLOC_RESERVE_HUGE_OS_PAGES=9",
		"TCMALLOC_RELEASE_RATE=2.5", "TCMALLOC_MEMFS_MALLOC_PATH=secret",
	}
	for allocator, want := range map[string][]string{
		"glibc":    {"arena_max=4", "trim_threshold=65536", "arena_max=2", "top_pad=0x1000"},
		"jemalloc": {"narenas=1", "dirty_decay_ms=-1"},
		"mimalloc": {"purge_delay=0"},
		"tcmalloc": {"release_rate=2.5"},
		"":         nil,
	} {
		testkit.Equal(t, allocator, Read(allocator, variables), want)
		again, err := Variables(allocator, want)
		testkit.Equal(t, allocator+", there and back", []any{Read(allocator, again), err}, []any{want, nil})
	}
}
