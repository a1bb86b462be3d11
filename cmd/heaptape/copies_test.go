package main

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestAllocatorsOwnStrndupHasTheSizeOfItsCopy(t *testing.T) {
	t.Parallel()
	r := record(t, testkit.Compile(t, "bounded_copies.c", library(t, "wrapping_malloc.c")))
	testkit.Equal(t, "status, markers", []int{r.status, len(markers(r.Trace))}, []int{0, 3})
}
