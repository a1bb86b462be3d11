package sizeclass

import "testing"

func TestClassIsTheSmallestThatServes(t *testing.T) {
	for align := uint64(1); align <= 4096; align *= 2 {
		for size := uint64(1); size < 70_000; size++ {
			want := 0
			for Size(want) < size || Size(want)%align != 0 {
				want++
			}
			if got := Of(size, align); got != want {
				t.Fatalf("%d aligned to %d gets %d bytes, not %d", size, align, Size(got), Size(want))
			}
		}
	}
}
