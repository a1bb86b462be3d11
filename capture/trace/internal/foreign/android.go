package foreign

import (
	"bytes"
	"errors"
	"math"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// Android's record_allocs. A file may start in the middle of a run, so it opens with a gap.
var androidFormat = TextFormat{
	Name: "android", Lacks: NoStacks | NoTimes, // until a line has them
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		sink.AddProcess(0, nil)
		return (&androidParser{scanner: s, sink: sink, threads: map[uint64]ThreadID{}}).parse
	},
}

type androidParser struct {
	scanner *lines.Scanner
	sink    Sink
	threads map[uint64]ThreadID // the live ones, by tid
	first   uint64              // the first time in the file, in nanoseconds; zero until a line has one
	time    int64               // the latest, in microseconds since first
}

var androidCalls = map[string]Kind{
	"malloc": Malloc, "calloc": Calloc, "realloc": Realloc, "memalign": Memalign, "free": Free, "thread_done": ThreadEnd,
}

func (p *androidParser) parse(line []byte) error {
	number, rest, found := bytes.Cut(line, []byte(":"))
	f := lines.Fields{Rest: number}
	tid := f.Decimal("thread")
	if !found || f.Err != nil || f.More() || tid > math.MaxUint32 {
		return lines.ErrStray
	}
	name, rest := lines.CutField(lines.SkipSpace(rest))
	kind := androidCalls[string(name)]
	if kind == 0 {
		kind = androidCalls[string(bytes.ToLower(name))]
	}
	if kind == 0 {
		if !p.scanner.Whole() && len(rest) == 0 {
			return errors.New("the call is cut short")
		}
		return lines.ErrStray
	}
	if len(p.threads) == 0 && len(rest) > 0 && !lines.IsDigit(rest[0]) && rest[0] != '(' {
		return lines.ErrStray // a sentence, such as "1: free beef"
	}
	f = lines.Fields{Rest: rest}
	var addr, old, size, align uint64
	if kind == ThreadEnd {
		f.Hex("address")
		p.scanner.SetUncut(true)
	} else {
		addr = p.scanner.Address(&f)
	}
	switch kind {
	case Malloc:
		size = f.Decimal("size")
	case Calloc:
		size = product(f.Decimal("count"), f.Decimal("size"))
	case Realloc:
		old, size = f.Hex("old address"), f.Decimal("size")
	case Memalign:
		align, size = f.Decimal("alignment"), f.Decimal("size")
	}
	if f.More() {
		if start := f.Decimal("start time"); start != 0 {
			if p.first == 0 {
				p.first = start
				p.sink.SetOrigin("android", NoStacks)
			}
			p.time = max(p.time, int64(start-p.first)/1000)
		}
	}
	if p.first != 0 && kind != ThreadEnd {
		p.scanner.SetUncut(false) // times follow the address
	}
	if f.Err != nil || kind == Free && addr == 0 {
		return f.Err
	}
	thread, err := p.thread(tid)
	if err != nil {
		return err
	}
	p.sink.Event(Event{Kind: kind, Thread: thread, Time: p.time, Addr: addr, Old: old, Size: size, Align: align})
	if kind == ThreadEnd {
		delete(p.threads, tid)
	}
	return nil
}

// thread returns the live thread with a tid, which it adds if there is none.
func (p *androidParser) thread(tid uint64) (ThreadID, error) {
	if thread := p.threads[tid]; thread != 0 {
		return thread, nil
	}
	thread, err := p.sink.AddThread(onlyProcess, uint32(tid))
	if err != nil {
		return 0, err
	}
	p.threads[tid] = thread
	if thread == 1 {
		p.sink.Event(Event{Kind: Gap, Thread: thread})
	}
	return thread, nil
}
