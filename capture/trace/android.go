package trace

import (
	"bytes"
	"errors"
	"math"
)

// Android's record_allocs. A file may start in the middle of a run, so it opens with a gap.
var androidFormat = lineFormat{
	name: "android", lacks: NoStacks | NoTimes, // until a line has them
	newParser: func(s *lineSource) lineParser {
		s.catalog.Processes = []Process{{}}
		return (&androidParser{source: s, threads: map[uint64]ThreadID{}}).parse
	},
}

type androidParser struct {
	source  *lineSource
	threads map[uint64]ThreadID
	first   uint64 // nanoseconds
	time    int64
}

var androidCalls = map[string]Kind{"malloc": Malloc, "calloc": Calloc, "realloc": Realloc, "memalign": Memalign, "free": Free, "thread_done": ThreadEnd}

func (p *androidParser) parse(line []byte) error {
	s := p.source
	number, rest, found := bytes.Cut(line, []byte(":"))
	f := fieldScanner{rest: number}
	tid := f.decimal("thread")
	if !found || f.err != nil || f.more() || tid > math.MaxUint32 {
		return errForeign
	}
	name, rest := cutField(skipSpace(rest))
	kind := androidCalls[string(name)]
	if kind == 0 {
		if kind = androidCalls[string(bytes.ToLower(name))]; kind == 0 && !s.whole && len(rest) == 0 {
			return errors.New("the call is cut short")
		} else if kind == 0 {
			return errForeign
		}
	}
	f = fieldScanner{rest: rest}
	var addr, old, size, align uint64
	if kind == ThreadEnd {
		f.hex("address")
		s.vouched = true
	} else {
		addr = s.address(&f)
	}
	switch kind {
	case Malloc:
		size = f.decimal("size")
	case Calloc:
		size = product(f.decimal("count"), f.decimal("size"))
	case Realloc:
		old, size = f.hex("old address"), f.decimal("size")
	case Memalign:
		align, size = f.decimal("alignment"), f.decimal("size")
	}
	if f.more() {
		if start := f.decimal("start time"); start != 0 {
			if p.first == 0 {
				p.first = start
				s.catalog.Origin.Lacks &^= NoTimes
			}
			p.time = max(p.time, int64(start-p.first)/1000)
		}
	}
	if s.catalog.Origin.Lacks&NoTimes == 0 && kind != ThreadEnd {
		s.vouched = false // times follow the address
	}
	if f.err != nil || kind == Free && addr == 0 {
		return f.err
	}
	thread := p.threads[tid]
	if thread == 0 {
		if thread, f.err = add[ThreadID](s.catalog, tagThread, Thread{Process: 1, TID: uint32(tid)}); f.err != nil {
			return f.err
		}
		if p.threads[tid] = thread; thread == 1 {
			s.emit(Gap, 1, 0, 0)
		}
	}
	e := s.emit(kind, thread, addr, size)
	if e.Old, e.Align, e.Time = old, align, p.time; kind == ThreadEnd {
		delete(p.threads, tid)
	}
	return nil
}
