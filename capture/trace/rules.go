package trace

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"reflect"
	"slices"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

// rules decides what a trace may hold. A Reader passes every record that it reads through one, and
// a Writer every record that it is about to write, so that the two cannot disagree.
type rules struct {
	counts [tableCount]int // the entries admitted to each table
	depths []uint16        // of each stack
	owners []ProcessID     // of each thread
}

// nextID returns the ID of a table's next new entry.
func (r *rules) nextID(t tableID) uint64 { return uint64(r.counts[t]) + 1 }

// has says whether an ID is zero, or that of an entry which has been admitted.
func (r *rules) has(t tableID, id uint32) bool { return uint64(id) < r.nextID(t) }

// admit checks an entry, which must be addressable, and notes it for the checks of later ones.
func (r *rules) admit(t tableID, id uint64, entry reflect.Value) error {
	table, next := &tables[t], r.nextID(t)
	replaces := table.mutable && id != 0 && id < next
	if id != next && !replaces {
		return fmt.Errorf("%s %d comes where %s %d should", table.keyword, id, table.keyword, next)
	}
	if id > uint64(table.limit) {
		return fmt.Errorf("more than the limit of %d %s records", table.limit, table.keyword)
	}
	if err := checkLengths(table.layout, entry); err != nil {
		return fmt.Errorf("%s %d: %w", table.keyword, id, err)
	}
	pointer := entry.Addr().Interface()
	if !r.referencesAreDefined(id, pointer) {
		return fmt.Errorf("%s %d refers to something that is not defined before it", table.keyword, id)
	}
	switch e := pointer.(type) {
	case *Thread:
		if !replaces {
			r.owners = append(r.owners, e.Process)
		} else if owner := r.owners[id-1]; owner != e.Process {
			return fmt.Errorf("thread %d moves from process %d to process %d", id, owner, e.Process)
		}
	case *Census:
		if err := checkCensus(e); err != nil {
			return fmt.Errorf("census %d: %w", id, err)
		}
	case *Stack:
		if !r.admitsStack(*e) {
			return fmt.Errorf("stack %d is deeper than the limit of %d frames", id, limits.StackDepth)
		}
		return nil
	}
	if !replaces {
		r.counts[t]++
	}
	return nil
}

// admitsStack is admit for the next stack, without the reason for a refusal.
func (r *rules) admitsStack(s Stack) bool {
	if !r.stackIsDefined(s) || r.counts[stackTable] >= limits.Frames {
		return false
	}
	depth := uint16(1)
	if s.Caller != 0 {
		depth += r.depths[s.Caller-1]
	}
	if depth > limits.StackDepth {
		return false
	}
	r.depths = append(r.depths, depth)
	r.counts[stackTable]++
	return true
}

func (r *rules) stackIsDefined(s Stack) bool {
	return r.has(stackTable, uint32(s.Caller)) && s.Location != 0 && r.has(locationTable, uint32(s.Location))
}

func (r *rules) referencesAreDefined(id uint64, entry any) bool {
	switch e := entry.(type) {
	case *Process:
		return uint64(e.Parent) < id
	case *Thread:
		return e.Process != 0 && r.has(processTable, uint32(e.Process))
	case *Location:
		return r.has(moduleTable, uint32(e.Module))
	case *Stack:
		return r.stackIsDefined(*e)
	case *Symbol:
		return r.has(moduleTable, uint32(e.Module))
	case *Cut:
		return e.Stack != 0 && r.has(stackTable, uint32(e.Stack))
	case *Omission:
		return r.has(processTable, uint32(e.Process))
	case *Touch:
		return r.has(threadTable, uint32(e.Thread))
	case *Footprint:
		return r.has(processTable, uint32(e.Process))
	case *Control:
		return r.has(processTable, uint32(e.Process))
	case *Scan:
		return r.has(processTable, uint32(e.Process))
	case *Limit:
		return r.has(processTable, uint32(e.Process))
	case *Verdict:
		isUndefined := func(stack uint64) bool { return stack >= r.nextID(stackTable) }
		return e.Scan != 0 && r.has(scanTable, e.Scan) && r.has(stackTable, uint32(e.Stack)) && !slices.ContainsFunc(e.Chain, isUndefined)
	case *Census:
		for i := 0; i < len(e.Mappings); i += 2 {
			if e.Mappings[i] >= r.nextID(stackTable) {
				return false
			}
		}
		return r.has(processTable, uint32(e.Process))
	}
	return true
}

func checkCensus(c *Census) error {
	if len(c.Mappings)%2 != 0 || len(c.Pages)%2 != 0 {
		return errors.New("its mappings and its pages must come in pairs")
	} else if bits.OnesCount64(c.PageSize) != 1 || c.PageSize < 4<<10 || c.PageSize > 1<<20 {
		return fmt.Errorf("its page size, %d, is no power of two from 4 KiB to 1 MiB", c.PageSize)
	}
	room := math.MaxUint64 / c.PageSize
	for _, pages := range c.Pages {
		if pages > room {
			return errors.New("its pages run past the last address")
		}
		room -= pages
	}
	return nil
}

// checkLengths holds an entry's strings and lists to their limits.
func checkLengths(fields layout, entry reflect.Value) error {
	for i := range fields {
		switch value := entry.Field(fields[i].index); value.Kind() {
		case reflect.String:
			if value.Len() > limits.String {
				return limits.ErrLongString
			}
		case reflect.Slice:
			if value.Len() > limits.List {
				return limits.ErrLongList
			}
			for j := 0; j < value.Len() && !isNumbers(value); j++ {
				if value.Index(j).Len() > limits.String {
					return limits.ErrLongString
				}
			}
		}
	}
	return nil
}

// checkEventThread checks a thread that has events in a record of the given process.
func (r *rules) checkEventThread(thread uint64, process ProcessID) error {
	if thread == 0 || thread > uint64(len(r.owners)) || r.owners[thread-1] != process {
		return fmt.Errorf("an event is on thread %d, which is not defined in its process", thread)
	}
	return nil
}

// soundShape checks an event's kind and stack, given how many stacks are defined. It can be inlined.
func soundShape(kind Kind, stack uint64, stacks int) bool {
	return kind.known() && stack <= uint64(stacks)
}

// checkShape is soundShape with the reason.
func checkShape(kind, stack uint64, stacks int) error {
	switch {
	case kind <= math.MaxUint8 && soundShape(Kind(kind), stack, stacks):
		return nil
	case stack > uint64(stacks):
		return fmt.Errorf("an event has stack %d, which is not defined", stack)
	}
	return fmt.Errorf("an event is of unknown kind %d", kind)
}

var errTime = errors.New("an event's time is negative, or overflows")

// checkTime checks an event's time. One that was stored as 2^63 or more arrives here negative.
func checkTime(time int64) error {
	if time < 0 {
		return errTime
	}
	return nil
}

func checkChunkSize(size int64) error {
	if size > limits.Chunk {
		return fmt.Errorf("its length, %d bytes, is over the limit of %d", size, limits.Chunk)
	}
	return nil
}
