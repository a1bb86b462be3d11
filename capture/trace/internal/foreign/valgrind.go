package foreign

import (
	"bytes"
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// valgrind --trace-malloc=yes. It prints a call before making it and the result afterwards, so a
// complaint, a nested call or another thread's call may come between the two.
var valgrindFormat = TextFormat{
	Name: "valgrind", Lacks: NoThreads | NoTimes | NoStacks,
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		return (&valgrindParser{scanner: s, sink: sink, processes: map[uint64]*valgrindProcess{}}).parse
	},
}

type valgrindParser struct {
	scanner   *lines.Scanner
	sink      Sink
	processes map[uint64]*valgrindProcess
}

type valgrindProcess struct {
	thread  ThreadID
	pending []Event // calls that wait for their results; Kind is zero for one that is no allocation
}

// valgrindPrefix finds "--PID--" or "==PID==", which may hold a time stamp too, and may follow
// output of the program's that had no line end.
func valgrindPrefix(line []byte) (pid uint64, mark byte, rest []byte) {
	for i := 0; i+4 < len(line); i++ {
		mark = line[i]
		if mark != '-' && mark != '=' && mark != '*' || line[i+1] != mark {
			continue
		}
		end := i + 2
		pid = 0
		for ; end < len(line) && end < i+40 && strings.IndexByte("0123456789:. \t", line[end]) >= 0; end++ {
			if lines.IsDigit(line[end]) {
				pid = pid*10 + uint64(line[end]-'0')
			} else {
				pid = 0 // that was part of a time stamp
			}
		}
		if pid != 0 && pid <= math.MaxUint32 && end+1 < len(line) && line[end] == mark && line[end+1] == mark {
			return pid, mark, lines.SkipSpace(line[end+2:])
		}
	}
	return 0, 0, nil
}

func (p *valgrindParser) parse(line []byte) error {
	pid, mark, rest := valgrindPrefix(line)
	if pid == 0 {
		return lines.ErrStray
	}
	if mark != '-' {
		p.scanner.SetUncut(true)
		if command, ok := bytes.CutPrefix(rest, []byte("Command:")); ok {
			return p.start(pid, splitCommand(command))
		}
		return nil
	}
	for len(rest) > 0 {
		open := bytes.IndexByte(rest, '(')
		if rest[0] == '=' {
			return p.result(pid, lines.SkipSpace(rest[1:]))
		}
		if open <= 0 || !isValgrindCall(rest[:open]) {
			if !p.scanner.Whole() {
				return errors.New("the call is cut short")
			}
			return nil // one of valgrind's own remarks
		}
		var err error
		rest, err = p.call(pid, string(rest[:open]), rest[open+1:])
		if err != nil {
			return err
		}
	}
	return nil
}

func isValgrindCall(name []byte) bool {
	switch string(name) {
	case "malloc", "calloc", "realloc", "memalign", "aligned_alloc", "posix_memalign",
		"free", "cfree", "free_sized", "free_aligned_sized", "reallocarray", "malloc_usable_size":
		return true
	}
	// C++'s operators new and delete, by their mangled names and by their old ones.
	isOperator := bytes.HasPrefix(name, []byte("_Zn")) || bytes.HasPrefix(name, []byte("_Zd")) ||
		bytes.HasPrefix(name, []byte("__builtin_"))
	return isOperator && !bytes.ContainsAny(name, " \t")
}

// start begins a process. One that valgrind did not introduce by its command was forked.
func (p *valgrindParser) start(pid uint64, command []string) error {
	forked := command == nil && len(p.processes) > 0
	id, err := p.sink.AddProcess(uint32(pid), command)
	if err != nil {
		return err
	}
	thread, err := p.sink.AddThread(id, 0)
	if err != nil {
		return err
	}
	p.processes[pid] = &valgrindProcess{thread: thread}
	if forked {
		p.sink.Event(Event{Kind: Gap, Thread: thread})
	}
	return nil
}

// valgrindArguments reads a list such as "size 64, al 32". It returns the alignment apart from the rest.
func valgrindArguments(list []byte) (plain [3]uint64, align uint64, err error) {
	n := 0
	for argument := range bytes.SplitSeq(list, []byte(",")) {
		label, value := lines.CutField(lines.SkipSpace(argument))
		if len(value) == 0 {
			value = label
		}
		number, err := strconv.ParseUint(string(value), 0, 64)
		if err != nil {
			return plain, 0, errors.New("the argument " + lines.Quote(value) + " is no 64-bit number")
		}
		if string(label) == "al" {
			align = number
		} else if n < len(plain) {
			plain[n] = number
			n++
		}
	}
	return plain, align, nil
}

// call reads a call from after its opening bracket, and returns what follows it on the line.
func (p *valgrindParser) call(pid uint64, name string, text []byte) (rest []byte, err error) {
	list, rest, closed := bytes.Cut(text, []byte(")"))
	if !closed {
		return nil, errors.New("the call's arguments do not end")
	}
	plain, align, err := valgrindArguments(list)
	if err != nil {
		return nil, err
	}
	if p.processes[pid] == nil {
		if err := p.start(pid, nil); err != nil {
			return nil, err
		}
	}
	process, rest := p.processes[pid], lines.SkipSpace(rest)
	var outer Event // the call that this one may be nested in
	if n := len(process.pending); n > 0 {
		outer = process.pending[n-1]
	}
	call := Event{Kind: Malloc, Size: plain[0], Align: align}
	switch {
	case strings.Contains(name, "free") || strings.HasPrefix(name, "_Zd") || strings.Contains(name, "delete"):
		p.scanner.SetUncut(true)
		partOfRealloc := outer.Kind == Realloc && outer.Size == 0 && outer.Old == plain[0]
		if plain[0] != 0 && !partOfRealloc {
			p.sink.Event(Event{Kind: Free, Thread: process.thread, Addr: plain[0]})
		}
		return rest, nil
	case name == "malloc" && outer.Kind == Realloc && outer.Old == 0 && outer.Size == call.Size:
		return rest, nil // part of a realloc of NULL
	case name == "calloc":
		call = Event{Kind: Calloc, Size: product(plain[0], plain[1])}
		if call.Size == math.MaxUint64 && !bytes.HasPrefix(rest, []byte("=")) {
			p.sink.Event(Event{Kind: Calloc, Thread: process.thread, Size: call.Size}) // valgrind prints no result for this
			return rest, nil
		}
	case name == "realloc":
		call = Event{Kind: Realloc, Old: plain[0], Size: plain[1]}
	case name == "reallocarray":
		call = Event{Kind: Realloc, Old: plain[0], Size: product(plain[1], plain[2])}
	case name == "malloc_usable_size":
		call = Event{}
	case align != 0:
		call.Kind = Memalign
	}
	if len(process.pending) > 1000 { // results that never came
		process.pending = process.pending[:0]
	}
	process.pending = append(process.pending, call)
	return rest, nil
}

// result completes the process's latest pending call.
func (p *valgrindParser) result(pid uint64, text []byte) error {
	process := p.processes[pid]
	if process == nil || len(process.pending) == 0 {
		return lines.ErrStray
	}
	call := process.pending[len(process.pending)-1]
	process.pending = process.pending[:len(process.pending)-1]
	if call.Kind == 0 {
		return nil
	}
	f := lines.Fields{Rest: text}
	call.Thread, call.Addr = process.thread, p.scanner.Address(&f)
	if f.Err == nil {
		p.sink.Event(call)
	}
	return f.Err
}
