// Package readahead lets one core decode a trace while another works on it.
package readahead

// Run has fill make batches on another goroutine, and passes each to use, in order. The batches go
// round, so fill gets one that it has filled before, or else one of the given spares. It says
// whether more follow. A batch is left alone until use has returned from the next one, so use may
// hand it on to a third goroutine. Run stops at use's first error, and returns only when fill has.
func Run[Batch any](spares []*Batch, fill func(*Batch) (more bool), use func(*Batch) error) (err error) {
	empty, full := make(chan *Batch, len(spares)), make(chan *Batch, len(spares))
	for _, batch := range spares {
		empty <- batch
	}
	go func() {
		defer close(full)
		for batch := range empty {
			more := fill(batch)
			full <- batch
			if !more {
				return
			}
		}
	}()
	var previous *Batch
	for batch := range full {
		if err != nil {
			continue
		}
		err = use(batch)
		if err != nil {
			close(empty)
		} else if previous != nil {
			empty <- previous
		}
		previous = batch
	}
	return err
}
