package readahead

import (
	"io"
	"testing"
)

func TestOrderAndStopping(t *testing.T) {
	for _, stopAt := range []int{1, 50, 100, 101} {
		filled, used := 0, 0
		fill := func(batch *int) bool {
			filled++
			*batch = filled
			return filled < 100
		}
		previous := new(int)
		err := Run([]*int{new(int), new(int), new(int)}, fill, func(batch *int) error {
			used++
			if *previous != used-1 {
				t.Errorf("batch %d was filled again too soon", used-1)
			}
			previous = batch
			if *batch != used {
				t.Errorf("batch %d came as number %d", *batch, used)
			}
			if used == stopAt {
				return io.EOF
			}
			return nil
		})
		if used != min(stopAt, 100) || filled > used+3 || (err != nil) != (stopAt <= 100) {
			t.Errorf("stopping at %d: %d filled, %d used, %v", stopAt, filled, used, err)
		}
	}
}
