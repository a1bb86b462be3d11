package magazine

import (
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestWrongClassAndGuards(t *testing.T) {
	var r Registry
	cache, first := r.NewCache(), r.Register(48)
	p := cache.Allocate(first)
	second := r.Register(48) // later than the cache was made
	testkit.Panics(t, "is of class 1, and was freed as class 2", func() { cache.Release(second, p) })
	testkit.Equal(t, "the first object starts its chunk, and the classes share none",
		[]any{uintptr(p) % chunkSize, uintptr(cache.Allocate(second)) - uintptr(p)}, []int{0, 64 << 10})
	for _, offset := range []int{-1, -guardSize, -guardSize - metadataSize - 1, chunkSize} {
		testkit.Panics(t, "invalid memory address", func() { *(*byte)(unsafe.Add(p, offset)) = 1 })
	}
}

func TestExitReturnsTheMagazines(t *testing.T) {
	var r Registry
	class, cache := r.Register(64), r.NewCache()
	var objects []unsafe.Pointer
	for range 90 {
		objects = append(objects, cache.Allocate(class))
	}
	for _, p := range objects[:70] {
		cache.Release(class, p)
	}
	info := r.classes[0]
	lists := func() []uint64 {
		return []uint64{info.full.count, info.partial.count, r.rack.empty.count, info.press.pressed}
	}
	testkit.Equal(t, "full, partial, empty, pressed", lists(), []int{1, 0, 0, 90})
	cache.Exit()
	testkit.Equal(t, "after the exit", lists(), []int{2, 1, 1, 90})
	cache.Release(class, objects[70])
	other := r.NewCache()
	for range 71 {
		other.Allocate(class)
	}
	testkit.Equal(t, "another thread used them all", lists(), []int{0, 0, 3, 90})
}
