package core_test

import (
	"fmt"
	"log"
	"unsafe"

	"github.com/heaptape/heaptape/core"
)

func Example() {
	heap, err := core.NewHeap(core.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer heap.Close()
	thread := heap.NewThread() // one per goroutine

	p := thread.Alloc(5, 1)
	copy(unsafe.Slice((*byte)(p), 5), "hello")
	p = thread.Realloc(p, 5, 3000, 1) // promoted to a 4 MiB slot
	grown := thread.Realloc(p, 3000, 1<<20, 1)
	fmt.Println(unsafe.String((*byte)(grown), 5), grown == p)
	thread.Free(grown)
	// Output: hello true
}
