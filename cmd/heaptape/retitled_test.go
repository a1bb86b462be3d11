package main

import (
	"fmt"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// What lies beyond the arguments on the first stack must not be found by way of them.
func TestAProgramThatCutsItsArgumentsStaysOneModule(t *testing.T) {
	t.Parallel()
	program := testkit.Compile(t, "retitled.c", "-Wl,--build-id")
	for _, words := range [][]string{{program, "a", "b"}, {"ONE_MORE=1", program, "a", "b"}, {program, "a", "b", "c", "d", "e"}} {
		r := record(t, words...)
		var buildIDs []int
		for _, module := range r.Modules {
			if module.Path == program {
				buildIDs = append(buildIDs, len(module.BuildID))
			}
		}
		testkit.Equal(t, fmt.Sprint(words), []any{r.status, buildIDs, r.Catalog.Warnings}, []any{0, []int{40}, "[]"})
	}
}
